//! The part of a guest's physical memory that shows files which it maps shared.
//!
//! A *window* is a range of one such file, which the host maps there when the guest first touches
//! it. It is writable on the host only if the task may write to the file, and closing it makes KVM
//! forget it at once. So whatever a guest's page tables or TLB hold, it reaches only the files that
//! are open here, in the ways that they are open.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use seif_abi::host::SharedFile;

use crate::error::During;
use crate::vm::Vm;
use crate::vm::physical::WINDOWS;
use crate::{PAGE, Result};

/// What the first memory slot covers. Later ones double that.
const FIRST_SLOT: u64 = 16 << 20;
/// KVM keeps a word for each page of a slot.
const SLOT_OVERHEAD: u64 = PAGE / 8;

pub(crate) struct Windows {
    vm: Arc<Vm>,
    /// By where they start, counted from [`WINDOWS`].
    open: BTreeMap<u64, Window>,
    /// How much the guest's memory slots cover, and how much of that the task has needed.
    attached: u64,
    needed: u64,
    /// No page table leads to them any more, and they close once the guest has flushed.
    pub are_closing: bool,
}

struct Window {
    handle: u64,
    /// Of its file.
    bytes: Range<u64>,
}

impl Window {
    fn len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

impl Windows {
    pub fn new(vm: Arc<Vm>) -> Self {
        Self { vm, open: BTreeMap::new(), attached: 0, needed: 0, are_closing: false }
    }

    pub fn len(&self) -> u64 {
        self.open.len() as u64
    }

    pub fn attached(&self) -> u64 {
        self.attached
    }

    /// The host's memory behind the slots that the task has needed.
    pub fn overhead(&self) -> u64 {
        self.needed / SLOT_OVERHEAD
    }

    /// The window that shows an offset of a mapping's file: its physical address, and its bytes.
    pub fn find(&self, handle: u64, offset: u64) -> Option<(u64, Range<u64>)> {
        let shows = |window: &Window| window.handle == handle && window.bytes.contains(&offset);
        let (at, window) = self.open.iter().find(|(_, window)| shows(window))?;
        Some((WINDOWS.start + at, window.bytes.clone()))
    }

    /// Opens a window, and says whether there was room for it.
    pub fn open(&mut self, file: &dyn SharedFile, bytes: Range<u64>) -> Result<bool> {
        let (window, mut at) = (Window { handle: file.handle(), bytes }, 0);
        for (&start, other) in &self.open {
            if start - at >= window.len() {
                break;
            }
            at = start + other.len();
        }
        let (range, room) = (at..at + window.len(), WINDOWS.end - WINDOWS.start);
        if range.end > room {
            return Ok(false);
        }
        self.needed = self.needed.max(range.end.next_power_of_two().clamp(FIRST_SLOT, room));
        if self.needed > self.attached {
            self.vm.attach_windows(self.attached..self.needed)?;
            self.attached = self.needed;
        }
        // SAFETY: a shared file's descriptor stays open as long as the file.
        let fd = unsafe { BorrowedFd::borrow_raw(file.descriptor()) };
        let (offset, memory) = (window.bytes.start, self.vm.windows()?);
        self.open.insert(at, window);
        memory.share(range, fd, offset, file.is_writable()).during("map a shared file")?;
        Ok(true)
    }

    /// Closes those of one mapping.
    pub fn close(&mut self, handle: u64) -> Result<()> {
        let own = self.open.iter().filter(|(_, window)| window.handle == handle);
        for range in own.map(|(&at, window)| at..at + window.len()).collect::<Vec<_>>() {
            self.blank(range.clone())?;
            self.open.remove(&range.start);
        }
        Ok(())
    }

    pub fn close_all(&mut self) -> Result<()> {
        if !self.open.is_empty() {
            self.blank(0..self.attached)?;
        }
        (self.open, self.are_closing) = Default::default();
        Ok(())
    }

    /// For the next task.
    pub fn wipe(&mut self) -> Result<()> {
        self.needed = 0;
        self.close_all()
    }

    fn blank(&self, range: Range<u64>) -> Result<()> {
        self.vm.windows()?.replace(range, None).during("unmap a shared file")
    }
}
