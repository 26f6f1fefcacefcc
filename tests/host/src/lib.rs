//! Non-interference of the whole host: the engine, the decoder, the monitor and the world.
//!
//! Only the guests and the clock are simulated. Folders, pipes, the terminal and the socket are real.
//! A [`Case`] is a seed. It is played twice, with hidden tasks that do different things in each, and
//! all that the observer may see must come out the same.
//!
//! - `stage` makes the run from the seed: its mounts, streams, labels and limits.
//! - `guest` and `calls` are the random programs, and `platform` puts them under the engine.
//! - `driver` takes the steps of the engine's threads, and plays the world outside.

mod calls;
mod driver;
mod guest;
mod platform;
mod stage;
mod streams;

pub use driver::Sight;
pub use stage::Case;

/// How many cases are tried under each scheduler.
pub const CASES: u64 = 270;

/// What the observer sees of a case, or the first difference that the secret makes.
///
/// Each secret gets two runs in a row on the same folders, so that the second can find what the
/// first has left on the host.
pub fn compare(case: Case) -> Result<Vec<Sight>, String> {
    let stage = stage::Stage::new(case);
    let [one, other] = [1, 2].map(|secret| {
        stage.reset(secret);
        [0, 1].into_iter().flat_map(|round| driver::play(&stage, round, secret)).collect::<Vec<_>>()
    });
    let Some(at) = (0..one.len().max(other.len())).find(|&at| one.get(at) != other.get(at)) else {
        return Ok(one);
    };
    let show = |run: &[Sight]| {
        let lines = run.iter().take(at + 2).skip(at.saturating_sub(7));
        lines.map(|sight| format!("{:.700}\n", format!("{sight:x?}"))).collect::<String>()
    };
    Err(format!("{case:?}\none run:\n{}the other:\n{}", show(&one), show(&other)))
}
