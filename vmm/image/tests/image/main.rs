//! Images built byte by byte, most of them hostile.

mod cache;
mod formats;
mod layers;
#[cfg(feature = "pull")]
mod registry;
mod rig;
