//! KVM guests with no guest kernel: their memory, their processors, cloning and reuse.
//!
//! A [`Machine`] makes guests. Each is a [`Space`], which any thread may use under a lock, and a
//! [`Vcpu`], which one thread runs. A guest serves one task after another:
//!
//! 1. [`Space::boot`] or [`Space::copy_from`], then [`Vcpu::start`].
//! 2. In turn, [`Vcpu::prepare`], [`Vcpu::run`], and whatever its [`Exit`] asks for.
//! 3. [`Vcpu::wipe`], if both parts say that they are reusable.
//!
//! [`Space::add_vcpu`] gives a task more processors, each for a thread of its own.
//!
//! The host builds all page tables, and the guest's code runs only in ring 3.

mod bitmap;
mod counter;
mod cpu;
mod error;
mod frames;
mod image;
mod kick;
mod library;
mod machine;
mod mapping;
mod probe;
mod ram;
mod regions;
mod space;
mod supervisor;
mod tables;
mod vcpu;
mod vm;
mod windows;

pub use error::Error;
pub use kick::{Alarm, Kicker};
pub use library::{FileId, LIBRARY_ROOM};
pub use machine::{Config, MAX_MEMORY, Machine};
pub use probe::{BareGuest, Traits};
pub use space::{Lineage, Space};
pub use vcpu::{Exit, Start, Trap, Vcpu};
pub use vm::SharedPage;

/// The size of a page.
const PAGE: u64 = seif_abi::layout::PAGE;
/// The pages in a huge page, and the entries in a page table.
const BLOCK: u64 = 512;
/// The size of a huge page.
const HUGE: u64 = BLOCK * PAGE;

type Result<T> = std::result::Result<T, Error>;

/// Is asked between the steps of a long copy, which fails with [`Error::Interrupted`] if it says no.
pub type Proceed<'a> = &'a mut dyn FnMut() -> bool;

/// A size or an index. Seif runs only on x86-64.
#[expect(clippy::cast_possible_truncation)]
const fn size(value: u64) -> usize {
    value as usize
}
