//! A reference model of the IFC language, and the means to hold Seif to it.
//!
//! - [`lattice`] and [`rules`] are the model: the paper's rules, written plainly. They share no
//!   logic with the label crate or the monitor.
//! - [`program`] makes random programs from a seed, and [`wire`] turns their steps into hypercalls.
//! - [`sim`] runs such programs on the real decoder and monitor, with no guests, in any order that
//!   a test chooses.
//! - [`twins`] compares a run with the model's, and [`pairs`] compares two runs that differ only
//!   in their secrets.

pub mod lattice;
pub mod pairs;
pub mod program;
pub mod rules;
pub mod sim;
pub mod twins;
pub mod wire;

/// The seeds that a property tries: `usual` many, times `SEIF_SEEDS` if that is set.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let times = std::env::var("SEIF_SEEDS").ok().and_then(|times| times.parse().ok());
    0..usual * times.unwrap_or(1)
}
