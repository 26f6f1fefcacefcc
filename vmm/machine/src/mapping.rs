//! Stretches of the host's address space that guests can see.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::null_mut;

use rustix::mm::{self, Advice, MapFlags, MremapFlags, ProtFlags};
use vm_memory::VolatileSlice;

use crate::{HUGE, size};

/// Address space that costs nothing until it is touched. It starts on a huge page. Offsets that
/// lie outside it are a bug of the host's, and panic.
pub(crate) struct Mapping {
    raw: *mut c_void,
    len: u64,
    protection: ProtFlags,
}

// SAFETY: the memory belongs to no thread, and is reached only by volatile or atomic accesses.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

/// Linux 6.1 brought it, and only some file systems can do it.
const MADV_COLLAPSE: i32 = 25;
const FLAGS: MapFlags = MapFlags::PRIVATE.union(MapFlags::NORESERVE);

impl Mapping {
    pub fn new(len: u64, protection: ProtFlags) -> io::Result<Self> {
        // SAFETY: the kernel chooses an address that nothing else uses.
        let raw = unsafe { mm::mmap_anonymous(null_mut(), size(len + HUGE), protection, FLAGS) }?;
        let mapping = Self { raw, len, protection };
        // It covers the slack too, so that neighbouring mappings merge.
        set_apart(raw, size(len + HUGE))?;
        Ok(mapping)
    }

    #[inline]
    pub fn pointer(&self, range: &Range<u64>) -> *mut u8 {
        assert!(range.start <= range.end && range.end <= self.len);
        let slack = self.raw.addr().next_multiple_of(size(HUGE)) - self.raw.addr();
        self.raw.cast::<u8>().wrapping_add(slack + size(range.start))
    }

    /// Bytes that must be mapped with the access that the caller makes.
    pub fn slice(&self, range: Range<u64>) -> VolatileSlice<'_> {
        // SAFETY: the range is inside the mapping, which outlives the slice.
        unsafe { VolatileSlice::new(self.pointer(&range), length(&range)) }
    }

    pub fn advise(&self, range: Range<u64>, advice: Advice) -> io::Result<()> {
        // SAFETY: the range is inside the mapping, and no reference relies on its contents.
        Ok(unsafe { mm::madvise(self.pointer(&range).cast(), length(&range), advice) }?)
    }

    pub fn protect(&self, range: Range<u64>, protection: mm::MprotectFlags) -> io::Result<()> {
        // SAFETY: as in `advise`.
        Ok(unsafe { mm::mprotect(self.pointer(&range).cast(), length(&range), protection) }?)
    }

    /// Replaces a range with a private view of a file's start, or with zeros.
    pub fn replace(&self, range: Range<u64>, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let (at, len) = (self.pointer(&range).cast(), length(&range));
        let flags = FLAGS | MapFlags::FIXED;
        // SAFETY: as in `advise`.
        unsafe {
            match file {
                Some(file) => mm::mmap(at, len, self.protection, flags, file, 0),
                None => mm::mmap_anonymous(at, len, self.protection, flags),
            }
        }?;
        set_apart(at, len)
    }

    /// Replaces a range with a read-only view of a file's start, which may have huge pages.
    pub fn show(&self, range: Range<u64>, file: BorrowedFd<'_>) -> io::Result<()> {
        let (at, len) = (self.pointer(&range).cast(), length(&range));
        // SAFETY: as in `advise`.
        unsafe { mm::mmap(at, len, ProtFlags::READ, FLAGS | MapFlags::FIXED, file, 0) }?;
        self.advise(range, Advice::LinuxDontFork)
    }

    /// Asks the kernel to gather a range into huge pages. For a file that lasts as long as it is cached.
    pub fn collapse(&self, range: Range<u64>) {
        // SAFETY: the range is inside the mapping, and its contents stay as they are.
        unsafe { libc::madvise(self.pointer(&range).cast(), length(&range), MADV_COLLAPSE) };
    }

    /// Replaces a range with a file's own pages, from an offset on.
    pub fn share(
        &self,
        range: Range<u64>,
        file: BorrowedFd<'_>,
        offset: u64,
        is_writable: bool,
    ) -> io::Result<()> {
        let (at, len) = (self.pointer(&range).cast(), length(&range));
        let protection =
            if is_writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        // A file may refuse to be mapped, which with `MAP_FIXED` would leave a hole for anyone to take.
        // SAFETY: the kernel chooses an address that nothing else uses.
        let new = unsafe { mm::mmap(null_mut(), len, protection, MapFlags::SHARED, file, offset) }?;
        let moved = set_apart(new, len).and_then(|()| {
            // SAFETY: the new mapping is this function's, and for its target see `advise`.
            Ok(unsafe { mm::mremap_fixed(new, len, len, MremapFlags::MAYMOVE, at) }?)
        });
        // SAFETY: it has not moved, and nothing refers to it.
        moved.map(drop).inspect_err(|_| _ = unsafe { mm::munmap(new, len) })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        let _ = unsafe { mm::munmap(self.raw, size(self.len + HUGE)) };
    }
}

/// Keeps a range from the process's children, and from huge pages until they are asked for.
fn set_apart(at: *mut c_void, len: usize) -> io::Result<()> {
    // SAFETY: neither advice changes what this process sees. A kernel without huge pages refuses
    // the first.
    unsafe {
        let _ = mm::madvise(at, len, Advice::LinuxNoHugepage);
        Ok(mm::madvise(at, len, Advice::LinuxDontFork)?)
    }
}

fn length(range: &Range<u64>) -> usize {
    size(range.end - range.start)
}
