//! `MAP_SHARED`. The host shares the pages of a file between all who map it, so memory that has no
//! file is given one. Where the run forbids that, [`super::views`] stands in.

use core::ops::Range;

use linux_raw_sys::general::{F_SEAL_FUTURE_WRITE, F_SEAL_WRITE};
use seif_abi::boot::option;
use seif_abi::memory::{FIXED, SHARED, WRITE};

use super::regions::{self, Mapping, MappingTag};
use super::{AddressSpace, EVERYTHING, NewMapping, map};
use crate::kernel::file::hidden::HiddenFile;
use crate::platform::{Errno, Result, host};
use crate::sched::CloneKind;

/// What a forked child finds in its parent's shared mappings.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Sharing {
    /// The same pages.
    Share,
    /// A fault, if they are writable.
    #[default]
    Error,
    Copy,
}

impl Sharing {
    /// What the run's boot options say.
    pub fn of(options: u64) -> Self {
        match options {
            _ if options & option::SHARE_MEMORY != 0 => Self::Share,
            _ if options & option::COPY_SHARED_MEMORY != 0 => Self::Copy,
            _ => Self::Error,
        }
    }
}

impl AddressSpace {
    /// Makes a shared mapping of whole pages, in the place of what is in `replaced`.
    pub(super) fn map_shared(&mut self, new: &NewMapping, replaced: &Range<u64>) -> Result<u64> {
        let &NewMapping { address, len, prot, flags, ref file, .. } = new;
        let mut tag = MappingTag::PLAIN;
        if let Some((file, _)) = file {
            let is_writable = file.description.is_writable();
            if prot & WRITE != 0 && !is_writable {
                return Err(Errno::EACCES);
            }
            tag = self.tag_for_file(&file.path).with(MappingTag::READ_ONLY, !is_writable);
        }
        let tag = tag.with(MappingTag::SHARED, true);
        let source = file.as_ref().map(|(file, offset)| (file.handle, *offset));
        let start = match (self.sharing, file) {
            (Sharing::Share, Some(_)) => map(address, len, prot, flags | SHARED, tag, source),
            (Sharing::Share, None) => {
                let zeros = HiddenFile::unnamed(len).or(Err(Errno::ENOMEM))?;
                map(address, len, prot, flags | SHARED, tag, Some((zeros.handle(), 0)))
            }
            (_, None) => map(address, len, prot, flags, tag, None),
            (_, Some((file, offset))) => {
                let seals = file.handle.sharing().map_or(0, |sharing| sharing.seals);
                if prot & WRITE != 0 && seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) != 0 {
                    return Err(Errno::EPERM);
                }
                let tag = self.admit_view(file, *offset..offset + len, prot, tag, replaced)?;
                map(address, len, prot, flags, tag, source)
            }
        };
        start.iter().for_each(|&start| self.shared.add(&(start..start + len)));
        self.release_unused_backings();
        start
    }

    /// False only if no other process can have the page at an address.
    pub fn may_share(&self, address: u64) -> bool {
        self.sharing == Sharing::Share
            && self.shared.clip(&(address..address.saturating_add(1))).is_some()
    }

    /// The same for all of its pages.
    pub fn may_share_any(&self) -> bool {
        self.sharing == Sharing::Share && self.shared.clip(&EVERYTHING).is_some()
    }

    /// As `msync`.
    pub fn sync(&self, range: &Range<u64>, durably: bool) -> Result {
        let shared = regions::list_whole(range)?.into_iter().filter_map(|it| it.file);
        shared.filter(|_| durably).try_for_each(|file| file.sync())?;
        self.sync_views(range, durably)
    }

    /// Applies in a new clone what its parent's mappings say of children. A sandbox has all of its
    /// parent's memory, even what a `fork` would leave out, as V8 asks for its heap.
    pub(super) fn apply_clone_rules(&mut self, kind: CloneKind) {
        let is_fork = kind == CloneKind::Fork;
        let flags = MappingTag::SHARED | MappingTag::DONT_FORK | MappingTag::WIPE_ON_FORK;
        for mapping in self.flagged(&EVERYTHING, flags) {
            let Mapping { ref range, prot, tag, .. } = mapping;
            let private = tag.with(MappingTag::SHARED, false).in_slot(None);
            // Each call changes a whole mapping that is known to be there.
            let _ = if tag.has(MappingTag::DONT_FORK) && is_fork {
                host::memory::unmap(range)
            } else if tag.has(MappingTag::WIPE_ON_FORK) {
                map(range.start, mapping.len(), prot, FIXED, tag, None).map(drop)
            } else if tag.has(MappingTag::READ_ONLY) || !tag.has(MappingTag::SHARED) {
                Ok(())
            } else {
                match if is_fork { self.sharing } else { Sharing::Copy } {
                    Sharing::Share => Ok(()),
                    Sharing::Copy => self.retag(range, private),
                    Sharing::Error => {
                        let severed = private.with(MappingTag::SEVERED, true);
                        host::memory::protect(range, 0).and_then(|()| self.retag(range, severed))
                    }
                }
            };
        }
        self.release_unused_backings();
    }

    /// Words for a fault at `address`, if the rule on shared memory caused it.
    pub(in crate::kernel) fn explain_fault(&self, address: u64) -> &'static str {
        if self.flagged(&(address..address.saturating_add(1)), MappingTag::SEVERED).is_empty() {
            return "";
        }
        "it used memory that its parent mapped shared, which under lockstep or --shared-memory \
         error is not shared; if a private copy will do, pass --shared-memory copy"
    }
}
