//! Programs that try to get a secret out of Seif, one for each channel. `tests/e2e/leaks.rs` runs
//! them: `leak CHANNEL LABEL SCHEDULER`.
//!
//! The secret is the bit in `/secret/bit`, whose label is LABEL. A *spy* reads it and disturbs
//! something if it is set. It then copies the bit to `/secret/done`, which shows the test that it
//! got that far. Nothing public can wait for a secret task, so the test then makes `/public/go`. At
//! that, a public *observer* prints what it can see of the disturbance.

mod budgets;
mod calls;
mod endings;
mod files;
mod mappings;
mod processes;
mod queues;
mod races;
mod raw;
mod segments;
mod spy;
mod streams;
mod tasks;
mod trees;

fn main() {
    let channels = [
        budgets::CHANNELS,
        endings::CHANNELS,
        files::CHANNELS,
        mappings::CHANNELS,
        processes::CHANNELS,
        queues::CHANNELS,
        races::CHANNELS,
        raw::CHANNELS,
        segments::CHANNELS,
        streams::CHANNELS,
        tasks::CHANNELS,
        trees::CHANNELS,
    ];
    let wanted = std::env::args().nth(1).expect("a channel");
    let (_, channel) = channels.concat().into_iter().find(|(name, _)| *name == wanted).unwrap();
    channel();
}

type Channels = &'static [(&'static str, fn())];

/// Lists a module's channels by the names of their functions.
#[macro_export]
macro_rules! channels {
    ($($name:ident),* $(,)?) => {
        pub const CHANNELS: $crate::Channels = &[$((stringify!($name), $name)),*];
    };
}
