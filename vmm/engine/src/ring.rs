//! The memory of [rings](seif_abi::ring), and how a guest maps one.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use rustix::fs::{MemfdFlags, memfd_create};
use seif_abi::Error;
use seif_abi::host::{Cost, MappedFile, RingMemory, SharedFile};
use seif_abi::ring::SIZE;
use seif_monitor::{Charge, Credentials, Resource};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

/// A file in memory that has no name and no handle, so that nothing can change its size.
pub(crate) struct RingFile {
    region: MmapRegion,
    _charges: [Charge; 2],
}

/// One task's mapping of a ring.
pub(crate) struct RingView {
    pub memory: Arc<dyn RingMemory>,
    pub handle: u64,
}

impl RingFile {
    /// One for tasks at the payer's label. The host's own mapping costs as much as a guest's window.
    pub fn new(payer: &Credentials, window_price: u64) -> Result<Self, Error> {
        let pay = |resource, amount| payer.account().pay_at(payer.label(), resource, amount);
        let charges =
            [pay(Resource::Queued, SIZE as u64)?, pay(Resource::Descriptors, 1 + window_price)?];
        let file = File::from(memfd_create("seif-ring", MemfdFlags::CLOEXEC).or(Err(Error::HOST))?);
        file.set_len(SIZE as u64).or(Err(Error::HOST))?;
        let region = MmapRegion::from_file(FileOffset::new(file, 0), SIZE).or(Err(Error::HOST))?;
        Ok(Self { region, _charges: charges })
    }

    fn slice(&self, offset: usize, len: usize) -> VolatileSlice<'_> {
        self.region.get_slice(offset, len).expect("the bytes lie in the ring")
    }
}

impl RingMemory for RingFile {
    fn word(&self, offset: usize) -> &AtomicU32 {
        self.region.get_atomic_ref(offset).expect("the word lies in the ring")
    }

    fn read(&self, offset: usize, into: &mut [u8]) {
        self.slice(offset, into.len()).copy_to(into);
    }

    fn write(&self, offset: usize, from: &[u8]) {
        self.slice(offset, from.len()).copy_from(from);
    }

    fn descriptor(&self) -> i32 {
        self.region.file_offset().map_or(-1, |it| it.file().as_raw_fd())
    }
}

impl RingView {
    /// The offset, and how many of `len` bytes from there are in the ring.
    fn within(offset: u64, len: usize) -> (usize, usize) {
        let offset = usize::try_from(offset).map_or(SIZE, |offset| offset.min(SIZE));
        (offset, len.min(SIZE - offset))
    }
}

impl MappedFile for RingView {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize, Error> {
        let (offset, len) = Self::within(offset, into.len());
        self.memory.read(offset, &mut into[..len]);
        Ok(len)
    }

    fn shareable(&self) -> Option<i32> {
        None
    }

    fn cost(&self) -> Option<(usize, Cost)> {
        Some((self.handle.try_into().ok()?, Cost { windows: 1, ..Cost::default() }))
    }

    fn shared(&self) -> Option<&dyn SharedFile> {
        Some(self)
    }
}

impl SharedFile for RingView {
    fn handle(&self) -> u64 {
        self.handle
    }

    fn descriptor(&self) -> i32 {
        self.memory.descriptor()
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn size(&self) -> u64 {
        SIZE as u64
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let (offset, len) = Self::within(offset, bytes.len());
        self.memory.write(offset, &bytes[..len]);
        Ok(())
    }
}
