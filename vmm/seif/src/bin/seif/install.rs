//! What an installed binary can write out: the bindings, completions and man pages.

use std::fs;
use std::path::{Path, PathBuf};

use clap::{Args, CommandFactory, ValueHint};

use crate::{Cli, error::Error, text};

#[derive(Args)]
pub struct Sdk {
    /// The folder that gets include/, python/ and node/
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

impl Sdk {
    pub fn execute(self) -> Result<u8, Error> {
        for (name, content) in seif_bindings::FILES {
            write(&self.dir.join(name), content.as_bytes())?;
        }
        Ok(0)
    }
}

#[derive(Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn execute(self) -> Result<u8, Error> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "seif", &mut script);
        text::print(script).map(|()| 0)
    }
}

#[derive(Args)]
pub struct Man {
    /// Write seif.1 and a page for each subcommand into this folder
    #[arg(value_hint = ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

impl Man {
    pub fn execute(self) -> Result<u8, Error> {
        let mut seif = Cli::command().disable_help_subcommand(true);
        seif.build();
        match self.dir {
            Some(dir) => write_pages(&seif, &dir)?,
            None => text::print(page(&seif)?)?,
        }
        Ok(0)
    }
}

fn page(command: &clap::Command) -> Result<Vec<u8>, Error> {
    let mut page = Vec::new();
    clap_mangen::Man::new(command.clone()).render(&mut page).map_err(Error::Output)?;
    Ok(page)
}

fn write_pages(command: &clap::Command, dir: &Path) -> Result<(), Error> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    write(&dir.join(format!("{name}.1")), &page(command)?)?;
    command.get_subcommands().try_for_each(|subcommand| write_pages(subcommand, dir))
}

/// Writes a file and the folders above it, and prints its path.
fn write(path: &Path, content: &[u8]) -> Result<(), Error> {
    let folders = path.parent().map_or(Ok(()), fs::create_dir_all);
    folders.and_then(|()| fs::write(path, content)).map_err(|e| Error::Write(path.into(), e))?;
    text::print(format!("{}\n", path.display()))
}
