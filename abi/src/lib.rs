//! Hypercall numbers and layouts: the one definition that host and guest both use.
//!
//! Programs reach the IFC calls through the [`gate`], and those keep working in every later
//! release. The rest is the contract between the host and the runtime embedded in the same
//! binary, and may change with it.

#![no_std]

extern crate alloc;

pub mod boot;
mod call;
mod error;
pub mod file;
pub mod gate;
pub mod host;
pub mod ifc;
pub mod layout;
pub mod memory;
pub mod page;
pub mod process;
pub mod queue;
pub mod ring;
pub mod task;

pub use call::{Call, Group, NEVER, Reply, Values, flag};
pub use error::Error;
