//! The program's address space. The host keeps the table of mappings, and all that the runtime
//! must remember of one is in its [`MappingTag`].

mod advice;
mod areas;
mod bounds;
mod regions;
pub mod segment;
pub(super) mod semaphore;
mod shared;
mod views;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use seif_abi::layout::{PAGE, USER_END, USER_START};
use seif_abi::memory::FIXED;

pub use self::advice::ForkAdvice;
use self::areas::{ProgramBreak, StackArea};
use self::bounds::Bounds;
pub(super) use self::regions::MappingTag;
pub use self::regions::{check_limit, check_mapped};
use self::semaphore::Semaphores;
pub(super) use self::shared::Sharing;
use self::views::Backing;
use super::file::Description;
use crate::platform::host::{self, FileHandle};
use crate::platform::{Errno, Result};
use crate::sched::{Lifecycle, Transition};

/// All that a program may map.
const EVERYTHING: Range<u64> = USER_START..USER_END;

#[derive(Default)]
pub struct AddressSpace {
    /// The paths of mapped files, by the numbers in tags.
    names: Vec<Vec<u8>>,
    /// Where mappings may be that were made shared, and those that have had advice on `fork`.
    shared: Bounds,
    advised: Bounds,
    /// The files behind views, by the slots in tags. It is empty when no slot is in use.
    backings: Vec<Option<Backing>>,
    pub(super) semaphores: Semaphores,
    program_break: ProgramBreak,
    stack: StackArea,
    pub(super) sharing: Sharing,
}

/// An open file behind a mapping.
#[derive(Clone)]
pub struct MappedFile {
    /// This keeps the handle open.
    pub description: Arc<Description>,
    pub handle: FileHandle,
    /// An absolute path to it, which may have links in it.
    pub path: Vec<u8>,
}

/// A mapping that the program asks for.
pub struct NewMapping {
    /// Only a hint, unless the flags say otherwise.
    pub address: u64,
    /// As the program gave it: not rounded up.
    pub len: u64,
    pub prot: u32,
    /// Those of [`seif_abi::memory::MAP`] that choose the place.
    pub flags: u32,
    pub is_shared: bool,
    /// The file and an offset in it, or `None` for zeros.
    pub file: Option<(MappedFile, u64)>,
}

/// The whole pages of a range that must start on one. One that wraps gives `overflow`.
pub fn pages(address: u64, len: u64, overflow: Errno) -> Result<Range<u64>> {
    if !address.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    let end = len.checked_next_multiple_of(PAGE).and_then(|len| address.checked_add(len));
    Ok(address..end.ok_or(overflow)?)
}

/// Has the host map zeros or a file, where nothing that the runtime keeps track of is replaced.
pub(super) fn map(
    address: u64,
    len: u64,
    prot: u32,
    flags: u32,
    tag: MappingTag,
    file: Option<(FileHandle, u64)>,
) -> Result<u64> {
    host::memory::map(address, len, prot, flags, tag.bits(), file)
}

impl AddressSpace {
    /// As `mmap`. Returns the address.
    pub fn map(&mut self, new: NewMapping) -> Result<u64> {
        let is_semaphore = self.sharing != Sharing::Share && semaphore::is_wanted(&new);
        let new = NewMapping { len: new.len.next_multiple_of(PAGE), ..new };
        let NewMapping { address, len, prot, flags, is_shared, ref file } = new;
        let replaced = if flags & FIXED != 0 { address..address + len } else { 0..0 };
        let source = file.as_ref().map(|(file, offset)| (file.handle, *offset));
        let place = |prot, tag, source| map(address, len, prot, flags, tag, source);
        self.replacing(&replaced, |space| match file {
            Some((file, _)) if is_semaphore => {
                let tag = space.tag_for_file(&file.path);
                space.semaphores.add(file, || place(0, tag, None))
            }
            _ if is_shared => space.map_shared(&new, &replaced),
            Some((file, _)) => {
                let tag = space.tag_for_file(&file.path);
                space.coherently(file.handle, false, || place(prot, tag, source))
            }
            None => place(prot, MappingTag::PLAIN, None),
        })
    }

    /// Whether the host makes shared mappings.
    pub fn can_share(&self) -> bool {
        self.sharing == Sharing::Share
    }

    pub fn unmap(&mut self, range: &Range<u64>) -> Result {
        self.replacing(range, |_| host::memory::unmap(range))
    }

    /// Empties the address space, for `execve`.
    pub(super) fn unmap_all(&mut self) -> Result {
        self.unmap(&EVERYTHING)
    }

    pub fn protect(&mut self, range: &Range<u64>, prot: u32) -> Result {
        self.before_protect(range, prot)?;
        host::memory::protect(range, prot)
    }

    /// As `mremap`, with the flags of [`seif_abi::memory::REMAP`]. Only with `FIXED` does `new` say
    /// more than the length. Returns the new address.
    pub fn remap(&mut self, old: &Range<u64>, new: &Range<u64>, flags: u32) -> Result<u64> {
        if self.semaphores.any_in(old) {
            return Err(Errno::EINVAL);
        }
        let new_len = new.end - new.start;
        let replaced = if flags & FIXED != 0 { new.clone() } else { 0..0 };
        self.replacing(&replaced, |space| {
            space.replacing(old, |space| {
                let start = host::memory::remap(old, new_len, new.start, flags)?;
                for bounds in [&mut space.shared, &mut space.advised] {
                    if bounds.clip(old).is_some() {
                        bounds.add(&(start..start + new_len));
                    }
                }
                Ok(start)
            })
        })
    }
}

impl Lifecycle for AddressSpace {
    fn after(&mut self, transition: Transition) {
        // A semaphore's lease has ended before a clone. Before `execve`, unmapping everything has
        // let go of the semaphores and the backings.
        let Self {
            names,
            shared,
            advised,
            backings: _,
            semaphores: _,
            program_break,
            stack,
            sharing: _,
        } = self;
        match transition {
            Transition::Clone(kind) => self.apply_clone_rules(kind),
            Transition::Exec => {
                (*names, *shared, *advised, *program_break, *stack) = Default::default()
            }
        }
    }
}
