//! A reference model of the IFC language, and the means to hold Seif to it.
//!
//! - [`lattice`] and [`rules`] are the model: the paper's rules, written plainly. They share no
//!   logic with the label crate or the monitor.
//! - [`program`] makes random programs from a seed, and [`wire`] turns their steps into hypercalls.
//! - [`sim`] runs such programs on the real decoder and monitor, with no guests, in any order that
//!   a test chooses.

pub mod lattice;
pub mod program;
pub mod rules;
pub mod sim;
pub mod wire;

/// The seeds that a property tries: `usual` many, times `SEIF_SEEDS` if that is set.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let times = std::env::var("SEIF_SEEDS").ok().and_then(|times| times.parse().ok());
    let emulated = std::env::var_os("SEIF_QEMU_LANE").is_some();
    0..usual * times.unwrap_or(1) / if emulated { 20 } else { 1 }
}
