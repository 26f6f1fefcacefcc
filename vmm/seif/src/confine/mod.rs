//! Confines this process, so that a guest that takes it over through a bug has little more than
//! the run was given anyway.

mod paths;
mod syscalls;
#[cfg(test)]
mod tests;

use std::io;

use seif_world::{Reach, World};

use crate::Error;

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("{0}")]
    Reach(#[from] io::Error),
    #[error("Landlock: {0}")]
    Landlock(#[from] landlock::RulesetError),
    #[error("seccomp: {0}")]
    Seccomp(#[from] seccompiler::Error),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot confine this process ({0}); to run without that, pass --confine off")]
struct NotConfined(Cause);

/// Limits the process for good to what these worlds reach, `/dev/kvm` and what it has open.
/// Landlock binds only this thread and those that it starts from now on.
pub(crate) fn apply<'a>(worlds: impl IntoIterator<Item = &'a World>) -> Result<(), Error> {
    let confine = || {
        let mut reach = Reach::default();
        worlds.into_iter().for_each(|world| world.add_reach(&mut reach));
        paths::restrict(&reach)?;
        Ok(syscalls::restrict(&reach)?)
    };
    confine().map_err(|cause| Error::Machine(Box::new(NotConfined(cause))))
}
