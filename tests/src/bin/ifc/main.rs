//! `ifc SCENARIO` checks one part of the IFC language from inside, through the Rust SDK, and
//! prints `ok`. `tests/e2e/ifc.rs` runs each scenario.

mod budgets;
mod clones;
mod messages;
mod objects;
mod results;

use std::process::ExitCode;

use seif_sdk::TaskResult;

/// A scenario's name and its code.
type Scenario = (&'static str, fn() -> TaskResult);

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {
        pub const ALL: &[$crate::Scenario] = &[$((stringify!($name), $name)),*];
    };
}
use scenarios;

/// Checks that a call failed in this way.
macro_rules! fails {
    ($call:expr, $pattern:pat $(if $guard:expr)?) => {{
        #[allow(unused_imports, reason = "for the patterns that name them")]
        use seif_sdk::{Error::*, Failure};
        let result = $call;
        assert!(matches!(&result, Err($pattern) $(if $guard)?), "{:?}", result.err());
    }};
}
use fails;

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run() -> TaskResult {
    let wanted = std::env::args().nth(1).unwrap_or_default();
    let all = [budgets::ALL, clones::ALL, messages::ALL, objects::ALL, results::ALL].concat();
    let (_, scenario) = all.iter().find(|(name, _)| *name == wanted).ok_or("no such scenario")?;
    scenario()?;
    if seif_sdk::parent()?.is_none() {
        println!("ok");
    }
    Ok(())
}

/// Runs `body` in a clone at the caller's label, and waits for its value.
fn in_clone<T>(body: impl FnOnce() -> TaskResult<T>) -> TaskResult<T>
where
    T: seif_sdk::Encode + seif_sdk::Decode,
{
    Ok(seif_sdk::to_labeled(&seif_sdk::label()?, body)?.join()?)
}

fn spin() -> TaskResult {
    loop {
        std::hint::spin_loop();
    }
}
