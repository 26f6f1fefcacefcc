//! Copies of the host's crates and of the properties, with a switch for each weakening.

use std::cell::Cell;
use std::sync::OnceLock;

include!(concat!(env!("OUT_DIR"), "/modules.rs"));

/// The weakening that is on in every thread.
pub static WEAKENED_EVERYWHERE: OnceLock<String> = OnceLock::new();

thread_local! {
    /// The one that is on in this thread.
    pub static WEAKENED: Cell<&'static str> = const { Cell::new("") };
    /// How many pids there are.
    pub static PIDS: Cell<u64> = const { Cell::new(seif_abi::process::PID_LIMIT) };
}

/// Whether a switch is on.
pub fn is_weakened(what: &str) -> bool {
    WEAKENED.get() == what || WEAKENED_EVERYWHERE.get().is_some_and(|it| it == what)
}
