//! System V shared memory.
//!
//! A segment is a hidden file: a page for its [`Record`], then its bytes. Its id is the file's inode
//! number. The file has a name for the id and one for the key, until `IPC_RMID` takes them; from
//! then on only the processes that have it attached can find it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use linux_raw_sys::general::O_RDWR;
use seif_abi::file::{GID, UID};
use seif_abi::layout::{PAGE, USER_END};
use seif_abi::memory::{SHARED, WRITE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::regions::{Mapping, MappingTag};
use super::{AddressSpace, EVERYTHING, Sharing, map};
use crate::kernel::Kernel;
use crate::kernel::file::hidden::{self, HiddenFile};
use crate::platform::clock::WallClock;
use crate::platform::{Errno, Narrow, Result, Source};

/// The key of a segment that cannot be looked up.
pub const PRIVATE: i32 = 0;
/// In the mode of one that has been removed.
const DESTROYED: u32 = 0o1000;
const NAME: &[u8] = b"/SYSV";

/// Linux's `struct shmid64_ds`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Record {
    key: i32,
    /// Its owner's user and group, then its maker's.
    owners: [u32; 4],
    mode: u32,
    reserved: [u64; 3],
    size: u64,
    attached_at: u64,
    detached_at: u64,
    changed_at: u64,
    maker: i32,
    last_user: i32,
    attachments: u64,
    unused: [u64; 2],
}

/// A segment, opened.
pub struct SystemVSegment {
    file: HiddenFile,
    id: i32,
    record: Record,
}

fn id_name(id: i32) -> String {
    format!("shm-{id}")
}

fn key_name(key: i32) -> String {
    format!("shm-key-{key}")
}

fn now() -> u64 {
    WallClock::Real.read() / 1_000_000_000
}

/// As `shmget`. `mode` has the permissions to make it with, which must be granted if it exists.
pub fn get(
    kernel: &Kernel,
    key: i32,
    size: u64,
    mode: u32,
    [creates, is_exclusive]: [bool; 2],
) -> Result<i32> {
    if kernel.memory.sharing != Sharing::Share {
        return Err(Errno::ENOSYS);
    }
    loop {
        let segment = match HiddenFile::open(&key_name(key), O_RDWR) {
            Err(Errno::ENOENT) if creates || key == PRIVATE => {
                match create(kernel, key, size, mode) {
                    // Another process got there first.
                    Err(Errno::EEXIST) if !is_exclusive => continue,
                    result => return result,
                }
            }
            file => SystemVSegment::new(file?)?,
        };
        return match () {
            () if creates && is_exclusive => Err(Errno::EEXIST),
            () if size > segment.record.size => Err(Errno::EINVAL),
            () => segment.permits(mode | mode << 3 | mode << 6).and(Ok(segment.id)),
        };
    }
}

fn create(kernel: &Kernel, key: i32, size: u64, mode: u32) -> Result<i32> {
    if size == 0 || size > USER_END {
        return Err(Errno::EINVAL);
    }
    let mut segment = SystemVSegment::new(HiddenFile::unnamed(PAGE + size)?)?;
    let (owners, maker) = ([UID, GID, UID, GID], kernel.process().pid().0);
    segment.record = Record { key, owners, mode, size, changed_at: now(), maker, ..segment.record };
    segment.store()?;
    segment.file.link(&id_name(segment.id))?;
    if key != PRIVATE {
        segment.file.link(&key_name(key)).inspect_err(|_| hidden::remove(&id_name(segment.id)))?;
    }
    Ok(segment.id)
}

/// As `shmdt`.
pub fn detach(kernel: &mut Kernel, address: u64) -> Result {
    let mut parts = kernel.memory.attachments();
    parts.retain(|it| it.range.start.wrapping_sub(it.offset) == address.wrapping_sub(PAGE));
    if let Some(mut segment) = SystemVSegment::behind(parts.first().ok_or(Errno::EINVAL)?) {
        (segment.record.detached_at, segment.record.last_user) = (now(), kernel.process().pid().0);
        segment.store()?;
    }
    parts.iter().try_for_each(|part| kernel.memory.unmap(&part.range))
}

impl SystemVSegment {
    /// The segment with this id.
    pub fn open(kernel: &Kernel, id: i32) -> Result<Self> {
        match HiddenFile::open(&id_name(id), O_RDWR) {
            Err(Errno::ENOENT) => {
                let attached = kernel.memory.attachments();
                attached.iter().filter_map(Self::behind).find(|it| it.id == id).ok_or(Errno::EINVAL)
            }
            file => Self::new(file?),
        }
    }

    /// As `shmat`, with the flags of [`seif_abi::memory::MAP`] that choose the place.
    pub fn attach(
        mut self,
        kernel: &mut Kernel,
        address: u64,
        prot: u32,
        flags: u32,
    ) -> Result<u64> {
        self.permits(if prot & WRITE == 0 { 0o400 } else { 0o600 })?;
        let (memory, len) = (&mut kernel.memory, self.record.size.next_multiple_of(PAGE));
        let tag = memory.tag_for_file(NAME).with(MappingTag::SHARED | MappingTag::SEGMENT, true);
        let tag = tag.with(MappingTag::READ_ONLY, prot & WRITE == 0);
        let start = map(address, len, prot, flags | SHARED, tag, Some((self.file.handle(), PAGE)))?;
        memory.mark_flagged(&(start..start + len));
        (self.record.attached_at, self.record.last_user) = (now(), kernel.process().pid().0);
        self.store().and(Ok(start))
    }

    /// As `IPC_STAT`.
    pub fn status(&self) -> Result<Record> {
        self.permits(0o400)?;
        Ok(Record { attachments: self.file.handle().sharing()?.mappings, ..self.record })
    }

    /// As `IPC_SET`.
    pub fn set(mut self, wanted: &Record) -> Result {
        let record = &mut self.record;
        record.owners[..2].copy_from_slice(&wanted.owners[..2]);
        (record.mode, record.changed_at) = (record.mode & !0o777 | wanted.mode & 0o777, now());
        self.store()
    }

    /// As `IPC_RMID`.
    pub fn remove(mut self) -> Result {
        if self.record.key != PRIVATE {
            hidden::remove(&key_name(self.record.key));
        }
        hidden::remove(&id_name(self.id));
        (self.record.key, self.record.mode) = (PRIVATE, self.record.mode | DESTROYED);
        self.store()
    }

    fn new(file: HiddenFile) -> Result<Self> {
        let (mut record, id) = (Record::default(), file.handle().stat()?.0.inode.i32() & i32::MAX);
        file.handle().read_at(record.as_mut_bytes(), 0)?;
        Ok(Self { file, id, record })
    }

    /// That of an attachment, unless that has become a private copy.
    fn behind(mapping: &Mapping) -> Option<Self> {
        Self::new(HiddenFile::reopen(mapping.file?).ok()?).ok()
    }

    /// Fails unless its owner has those of these permissions that are an owner's.
    fn permits(&self, mode: u32) -> Result {
        if mode & 0o700 & !self.record.mode == 0 { Ok(()) } else { Err(Errno::EACCES) }
    }

    fn store(&self) -> Result {
        self.file.handle().write_at(Source::Runtime(self.record.as_bytes()), 0).map(drop)
    }
}

impl AddressSpace {
    fn attachments(&self) -> Vec<Mapping> {
        self.flagged(&EVERYTHING, MappingTag::SEGMENT)
    }
}
