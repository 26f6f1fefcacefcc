//! Files whose pages all guests of a machine share. The host maps them read-only, and so does KVM.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::mm::{Advice, MprotectFlags, ProtFlags};
use seif_abi::host::MappedFile;
use vm_memory::VolatileSlice;

use crate::error::During;
use crate::mapping::Mapping;
use crate::regions::Source;
use crate::vm::physical::LIBRARY;
use crate::{HUGE, PAGE, Result};

/// The least that one memory slot covers. A slot costs time and memory in each guest that uses it,
/// in proportion to its size, so the first is small.
const FIRST_BANK: u64 = 16 << 20;
const BANK: u64 = 64 << 20;

/// Files whose [`FileId::price`]s add up to no more than this always find room.
pub const LIBRARY_ROOM: u64 = LIBRARY.end - LIBRARY.start - FIRST_BANK - 2 * BANK;

/// One version of a file whose pages guests may share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    inode: (u64, u64),
    changed: (i64, u64),
    /// In whole pages.
    len: u64,
}

impl FileId {
    /// `None` for a file that may not be shared, or that has nothing to share.
    pub fn of(file: &dyn MappedFile) -> Option<Self> {
        let stat = rustix::fs::fstat(descriptor(file)?).ok()?;
        let len = u64::try_from(stat.st_size).ok().filter(|&len| len > 0)?.next_multiple_of(PAGE);
        let (inode, changed) = ((stat.st_dev, stat.st_ino), (stat.st_ctime, stat.st_ctime_nsec));
        Some(Self { inode, changed, len })
    }

    /// The most room that it can take: it may leave as much unused at the end of a bank, and be aligned.
    /// The price is also so high that no more than `most` files fit, since each keeps a descriptor.
    pub fn price(&self, most: u64) -> u64 {
        self.len
            .saturating_mul(2)
            .saturating_add(alignment(self.len) - PAGE)
            .max(LIBRARY_ROOM / (most + 1) + 1)
    }
}

/// That of a file in the library.
fn alignment(len: u64) -> u64 {
    if len < HUGE { PAGE } else { HUGE }
}

fn descriptor(file: &dyn MappedFile) -> Option<BorrowedFd<'_>> {
    // SAFETY: a shareable descriptor stays open as long as its file.
    file.shareable().map(|fd| unsafe { BorrowedFd::borrow_raw(fd) })
}

/// The guest-physical addresses of one memory slot.
pub(crate) type Bank = Range<u64>;

/// Where a file lies in the library.
#[derive(Clone, Debug)]
pub(crate) struct Window {
    pub physical: u64,
    /// The file's length, in whole pages.
    pub len: u64,
    pub bank: Bank,
    /// It is a program or a shared library, and so is mapped in huge pages where they fit. Data is not,
    /// since one touch would read a whole huge page from the disk.
    pub is_program: bool,
}

pub(crate) struct Library {
    memory: Mapping,
    shelves: Mutex<Shelves>,
}

struct Shelves {
    files: HashMap<FileId, Arc<Source>>,
    /// The last bank, and where its free part starts.
    bank: Bank,
    free: u64,
    /// The huge pages that [`Library::collapse`] has asked for.
    collapsed: HashSet<u64>,
}

impl Library {
    pub fn new() -> Result<Self> {
        let memory = Mapping::new(LIBRARY.end - LIBRARY.start, ProtFlags::READ)
            .during("reserve room for shared files")?;
        let bank = LIBRARY.start..LIBRARY.start + FIRST_BANK;
        let shelves =
            Shelves { files: HashMap::new(), free: bank.start, bank, collapsed: HashSet::new() };
        Ok(Self { memory, shelves: Mutex::new(shelves) })
    }

    pub fn pointer(&self, physical: u64) -> *mut u8 {
        self.memory.pointer(&offsets(physical, 0))
    }

    /// The bytes of a window made by [`Self::add_bytes`]. Those of a file might raise `SIGBUS`.
    pub fn bytes(&self, window: &Window) -> VolatileSlice<'_> {
        self.memory.slice(offsets(window.physical, window.len))
    }

    /// Makes a window of zeros for the runtime, which is writable only while `fill` runs.
    pub fn add_bytes<T>(&self, len: u64, fill: impl FnOnce(*mut u8) -> T) -> Result<(Window, T)> {
        let window = self.shelves().make_room(len).ok_or(crate::Error::OutOfMemory)?;
        let protect = |how| {
            self.memory.protect(offsets(window.physical, len), how).during("load the runtime")
        };
        protect(MprotectFlags::READ | MprotectFlags::WRITE)?;
        // Where the kernel has no huge pages, small ones do.
        let _ = self.memory.advise(offsets(window.physical, len), Advice::LinuxHugepage);
        self.shelves().collapsed.insert(window.physical);
        let result = fill(self.pointer(window.physical));
        protect(MprotectFlags::READ)?;
        Ok((Window { is_program: true, ..window }, result))
    }

    /// Finds or makes a file's window, and keeps the file open. Without one, its pages are copied.
    pub fn add_file(&self, file: &Arc<dyn MappedFile>, id: FileId) -> Option<Arc<Source>> {
        if let Some(source) = self.shelves().files.get(&id) {
            return Some(source.clone());
        }
        let mut magic = [0; 4];
        let is_program = file.read_at(0, &mut magic).is_ok() && magic == *b"\x7fELF";
        let mut shelves = self.shelves();
        if let Some(source) = shelves.files.get(&id) {
            return Some(source.clone());
        }
        let window = shelves.make_room(id.len)?;
        self.memory.show(offsets(window.physical, id.len), descriptor(&**file)?).ok()?;
        let source = Source::in_library(file.clone(), Window { is_program, ..window });
        shelves.files.insert(id, source.clone());
        Some(source)
    }

    /// Has the host back a huge page of a file by one of its own, if it can. KVM then maps it all at
    /// one fault.
    pub fn collapse(&self, physical: u64) {
        if self.shelves().collapsed.insert(physical) {
            self.memory.collapse(offsets(physical, HUGE));
        }
    }

    fn shelves(&self) -> MutexGuard<'_, Shelves> {
        self.shelves.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shelves {
    fn make_room(&mut self, len: u64) -> Option<Window> {
        let mut physical = self.free.next_multiple_of(alignment(len));
        if len > self.bank.end - physical {
            let end = self.bank.end.checked_add(len.next_multiple_of(BANK))?;
            self.bank = (end <= LIBRARY.end).then_some(self.bank.end..end)?;
            physical = self.bank.start;
        }
        self.free = physical + len;
        Some(Window { physical, len, bank: self.bank.clone(), is_program: false })
    }
}

fn offsets(physical: u64, len: u64) -> Range<u64> {
    physical - LIBRARY.start..physical - LIBRARY.start + len
}
