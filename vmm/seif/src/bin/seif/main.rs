//! The `seif` command, a thin client of the library.

mod bench;
mod check;
mod doctor;
mod error;
mod explain;
mod hardware;
mod install;
mod label;
mod manifest;
mod options;
mod pull;
mod records;
mod run;
mod serve;
mod signals;
mod text;
mod units;

use std::process::ExitCode;

use clap::{Parser, Subcommand, error::ErrorKind};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::error::Error;

/// Run untrusted Linux programs on sensitive data, and control where the results can go
#[derive(Parser)]
#[command(name = "seif", version, after_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "\
Example:
  seif run --label alice --mount records:/data:ro:alice -- sort /data/a.csv";

#[derive(Subcommand)]
enum Command {
    /// Run a program as a labeled task in its own KVM guest
    #[command(after_help = run::EXIT_STATUS)]
    Run(Box<run::Run>),
    /// Run the tasks of a manifest as one application
    #[command(after_help = run::UP_EXIT_STATUS)]
    Up(Box<run::Up>),
    /// List where a manifest lets data go, and flag wiring that can never work
    #[command(after_help = check::EXIT_STATUS)]
    Check(check::Check),
    /// Offer a run, a template or a session to a program in any language, over stdio
    Serve(serve::Serve),
    /// Put a container image in the cache, or bring it up to date
    Pull(pull::Pull),
    /// Tell from a trace why each task rose or was denied
    Explain(explain::Explain),
    /// Print, combine and compare labels
    #[command(subcommand)]
    Label(label::Operation),
    /// Say whether this host can run guests, and how to mend it if not
    #[command(after_help = doctor::EXIT_STATUS)]
    Doctor(doctor::Doctor),
    /// Measure hypercalls, messages and tasks on this host
    Bench(bench::Bench),
    /// Write out seif.h and the Python and JavaScript modules
    Sdk(install::Sdk),
    /// Print a shell's completion script
    Completions(install::Completions),
    /// Print the man page
    Man(install::Man),
}

fn main() -> ExitCode {
    // Each guest takes descriptors. If this fails, the library fits its budgets to the old limit.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let result = match Cli::try_parse() {
        Ok(cli) => dispatch(cli.command),
        Err(error) => usage(error),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        text::say(&error.message());
        error.exit_code()
    }))
}

fn dispatch(command: Command) -> Result<u8, Error> {
    match command {
        Command::Run(run) => run.execute(),
        Command::Up(up) => up.execute(),
        Command::Check(check) => check.execute(),
        Command::Serve(serve) => serve.execute(),
        Command::Pull(pull) => pull.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Label(operation) => operation.execute(),
        Command::Doctor(doctor) => doctor.execute(),
        Command::Bench(bench) => bench.execute(),
        Command::Sdk(sdk) => sdk.execute(),
        Command::Completions(completions) => completions.execute(),
        Command::Man(man) => man.execute(),
    }
}

fn usage(error: clap::Error) -> Result<u8, Error> {
    match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => {
            text::print(error.to_string()).map(|()| 0)
        }
        ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            error.print().map_err(Error::Output)?;
            Ok(error::OWN_ERROR)
        }
        _ => Err(Error::Usage(error)),
    }
}
