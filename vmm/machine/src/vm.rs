//! One KVM virtual machine, and what lies where in its physical address space.

use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use kvm_bindings::{KVM_MEM_READONLY, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VmFd};
use rustix::mm::ProtFlags;
use seif_abi::page::Page;

use crate::error::During;
use crate::library::{Bank, Library};
use crate::mapping::Mapping;
use crate::{HUGE, PAGE, Result, size};

/// Guest-physical addresses.
pub(crate) mod physical {
    use std::ops::Range;

    use seif_abi::memory::{MAX_WINDOWS, WINDOW};

    /// Has no memory, so that a store there exits.
    pub const DOORBELL: u64 = 0x1000;
    /// Has memory only for a moment, in [`super::Vm::forget_translations`].
    pub const DECOY: u64 = 0x10_0000;
    /// Read-only files that guests share. It ends below the addresses that PCs reserve.
    pub const LIBRARY: Range<u64> = 16 << 20..3 << 30;
    /// The task's own memory starts here, and the host's pages for the guest end here.
    pub const RAM: u64 = 5 << 30;
    /// Files that the task maps shared. It ends where a processor with 36 address bits does.
    pub const WINDOWS: Range<u64> = (64 << 30) - MAX_WINDOWS * WINDOW..64 << 30;

    const _: () = assert!(RAM + crate::MAX_MEMORY + super::FIRST_SLOT <= WINDOWS.start);
}

/// The room for the host's pages, which are numbered downwards from [`physical::RAM`].
pub(crate) const HOST_ROOM: u64 = 512 << 20;
/// How much of the task's memory the first slot covers, beside a huge page of the host's pages.
pub(crate) const FIRST_SLOT: u64 = 14 << 20;

/// A page that the host lays out: a page table, or one of the constants here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HostPage(pub u64);

impl HostPage {
    pub const SHARED: Self = Self(0);
    pub const STUBS: Self = Self(1);
    pub const DESCRIPTORS: Self = Self(2);
    pub const FLUSH_LIST: Self = Self(3);
    pub const PROBE: Self = Self(4);
    pub const ROOT: Self = Self(5);

    pub const fn physical(self) -> u64 {
        physical::RAM - (self.0 + 1) * PAGE
    }

    pub const fn at(physical: u64) -> Self {
        Self((physical::RAM - physical) / PAGE - 1)
    }

    /// Its place in the room for these pages.
    pub const fn offset(self) -> u64 {
        HOST_ROOM - (self.0 + 1) * PAGE
    }
}

/// The pages of which each vCPU has its own, at the same addresses.
#[derive(Clone, Copy)]
pub(crate) struct VcpuPages {
    pub shared: HostPage,
    pub descriptors: HostPage,
    pub root: HostPage,
}

impl VcpuPages {
    pub const FIRST: Self =
        Self { shared: HostPage::SHARED, descriptors: HostPage::DESCRIPTORS, root: HostPage::ROOT };
}

pub(crate) struct Vm {
    // Declared first, so that KVM lets go of the memory before it is unmapped.
    pub fd: VmFd,
    /// The host's pages, then the task's memory.
    pub memory: Mapping,
    pub library: Arc<Library>,
    windows: OnceLock<Mapping>,
    next_slot: AtomicU32,
}

impl Vm {
    pub fn new(kvm: &Kvm, library: Arc<Library>, ram: u64) -> Result<Self> {
        let memory = Mapping::new(HOST_ROOM + ram, ProtFlags::READ | ProtFlags::WRITE)
            .during("reserve a guest's memory")?;
        let fd = loop {
            match kvm.create_vm() {
                Err(error) if error.errno() == libc::EINTR => {}
                result => break result.during("create a virtual machine")?,
            }
        };
        let vm =
            Self { fd, memory, library, windows: OnceLock::new(), next_slot: AtomicU32::new(1) };
        (0..=HostPage::ROOT.0).for_each(|page| vm.first_use(HostPage(page)));
        vm.attach_memory(HOST_ROOM - HUGE..HOST_ROOM + FIRST_SLOT)?;
        Ok(vm)
    }

    pub fn page(&self, page: HostPage) -> &[AtomicU64; 512] {
        let pointer = self.memory.pointer(&(page.offset()..page.offset() + PAGE));
        // SAFETY: the page is aligned, stays mapped as long as `self`, and any bits are valid.
        unsafe { &*pointer.cast() }
    }

    /// Writes to a new page before anything reads it. A read would map the kernel's page of zeros,
    /// and replacing that is told to every VM of the process.
    pub fn first_use(&self, page: HostPage) {
        self.page(page)[0].store(0, Relaxed);
    }

    pub fn shared(&self, pages: VcpuPages) -> &Page {
        // SAFETY: a `Page` is one page of atomic integers.
        unsafe { &*self.page(pages.shared).as_ptr().cast() }
    }

    /// Lets the guest's processor reach a further range of [`Self::memory`].
    pub fn attach_memory(&self, range: Range<u64>) -> Result<()> {
        let at = physical::RAM - HOST_ROOM + range.start;
        let slot = self.next_slot.fetch_add(1, Relaxed);
        self.set_slot(slot, at, self.memory.pointer(&range), range.end - range.start, 0)
    }

    /// What lies behind [`physical::WINDOWS`]. It is made when it is first needed.
    pub fn windows(&self) -> Result<&Mapping> {
        if let Some(windows) = self.windows.get() {
            return Ok(windows);
        }
        let new = Mapping::new(physical::WINDOWS.end - physical::WINDOWS.start, ProtFlags::empty());
        let new = new.during("reserve room for shared memory")?;
        Ok(self.windows.get_or_init(|| new))
    }

    pub fn has_windows(&self) -> bool {
        self.windows.get().is_some()
    }

    /// Lets the guest's processors reach a further range of [`Self::windows`].
    pub fn attach_windows(&self, range: Range<u64>) -> Result<()> {
        let (slot, host) = (self.next_slot.fetch_add(1, Relaxed), self.windows()?.pointer(&range));
        self.set_slot(slot, physical::WINDOWS.start + range.start, host, range.end - range.start, 0)
    }

    pub fn attach_bank(&self, bank: &Bank) -> Result<()> {
        let slot = self.next_slot.fetch_add(1, Relaxed);
        let (host, len) = (self.library.pointer(bank.start), bank.end - bank.start);
        self.set_slot(slot, bank.start, host, len, KVM_MEM_READONLY)
    }

    /// Makes KVM drop all its own page tables for this guest, as it does when a slot is deleted.
    pub fn forget_translations(&self) -> Result<()> {
        let host = self.library.pointer(physical::LIBRARY.start);
        self.set_slot(0, physical::DECOY, host, PAGE, KVM_MEM_READONLY)?;
        self.set_slot(0, physical::DECOY, host, 0, KVM_MEM_READONLY)
    }

    fn set_slot(&self, slot: u32, at: u64, host: *mut u8, len: u64, flags: u32) -> Result<()> {
        let region = kvm_userspace_memory_region {
            slot,
            flags,
            guest_phys_addr: at,
            memory_size: len,
            userspace_addr: host.expose_provenance() as u64,
        };
        // SAFETY: the memory is this guest's own or the library's, and `self` keeps both mapped.
        unsafe { self.fd.set_user_memory_region(region) }.during("give a guest memory")
    }
}

/// A vCPU's [`Page`], for any thread.
#[derive(Clone)]
pub struct SharedPage(pub(crate) Arc<Vm>, pub(crate) VcpuPages);

impl Deref for SharedPage {
    type Target = Page;

    fn deref(&self) -> &Page {
        self.0.shared(self.1)
    }
}

const _: () = assert!(size_of::<Page>() == size(PAGE));
