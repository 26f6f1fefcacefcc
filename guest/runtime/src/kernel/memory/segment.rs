//! System V shared memory.
//!
//! A segment's file has a page for its [`Object`], then its bytes. After `IPC_RMID` only the
//! processes that have it attached can find it.

use alloc::vec::Vec;

use seif_abi::boot::{Reader, Writer};
use seif_abi::layout::{PAGE, USER_END};
use seif_abi::memory::{SHARED, WRITE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::regions::{Mapping, MappingTag};
use super::{AddressSpace, EVERYTHING, Sharing, map};
use crate::kernel::file::hidden::HiddenFile;
use crate::kernel::ipc::system_v::{
    self, MAY_READ, MAY_WRITE, Object, ObjectKind, OpenObject, Permissions,
};
use crate::kernel::ipc::{Stored, take};
use crate::kernel::{Context, Kernel};
use crate::platform::{Errno, Result, bits_if};

const NAME: &[u8] = b"/SYSV";

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct SystemVSegment {
    pub size: u64,
    attached_at: u64,
    detached_at: u64,
    maker: i32,
    last_user: i32,
}

/// Linux's `struct shmid64_ds`.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct SegmentStatus {
    permissions: Permissions,
    size: u64,
    /// Of the last attachment, detachment and change.
    times: [u64; 3],
    /// Its maker and its last user.
    users: [i32; 2],
    attachments: u64,
    unused: [u64; 2],
}

impl Stored for SystemVSegment {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self.as_bytes());
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        take(input)
    }
}

impl ObjectKind for SystemVSegment {
    const PREFIX: &str = "shm";
    const LIMIT: u16 = 4096;

    fn file_size(&self) -> u64 {
        PAGE + self.size
    }
}

impl Object<SystemVSegment> {
    /// As `IPC_STAT`.
    pub fn status(&self, file: &OpenObject<SystemVSegment>) -> Result<SegmentStatus> {
        let SystemVSegment { size, attached_at, detached_at, maker, last_user } = self.body;
        Ok(SegmentStatus {
            permissions: self.permissions,
            size,
            times: [attached_at, detached_at, self.changed_at],
            users: [maker, last_user],
            attachments: file.file.handle().sharing()?.mappings,
            unused: [0; 2],
        })
    }
}

/// As `shmget`.
pub fn get(cx: &mut Context, key: i32, size: u64, flags: u32) -> Result<i32> {
    if cx.memory.sharing != Sharing::Share {
        return Err(Errno::ENOSYS);
    }
    let new = SystemVSegment { size, maker: cx.process().pid().0, ..SystemVSegment::default() };
    let make = || (1..=USER_END).contains(&size).then_some(new).ok_or(Errno::EINVAL);
    system_v::get(cx, key, flags, make, |old| size <= old.size)
}

/// The segment with this id.
pub fn open(kernel: &Kernel, id: i32) -> Result<OpenObject<SystemVSegment>> {
    system_v::open(id).or_else(|errno| {
        let mut attached = kernel.memory.attachments().into_iter().filter_map(|it| behind(&it));
        attached.find(|it| it.get().is_ok_and(|it| it.id() == id)).ok_or(errno)
    })
}

/// As `shmat`, with the flags of [`seif_abi::memory::MAP`] that choose the place.
pub fn attach(cx: &mut Context, id: i32, address: u64, prot: u32, flags: u32) -> Result<u64> {
    let file = open(cx, id)?;
    let segment = file.get()?;
    segment.permits(MAY_READ | bits_if(prot & WRITE != 0, MAY_WRITE))?;
    let len = segment.body.size.checked_next_multiple_of(PAGE).ok_or(Errno::EINVAL)?;
    let tag = cx.memory.tag_for_file(NAME).with(MappingTag::SHARED | MappingTag::SEGMENT, true);
    let tag = tag.with(MappingTag::READ_ONLY, prot & WRITE == 0);
    let start = map(address, len, prot, flags | SHARED, tag, Some((file.file.handle(), PAGE)))?;
    cx.memory.shared.add(&(start..start + len));
    note_use(cx, &file, |it| &mut it.attached_at).and(Ok(start))
}

/// As `shmdt`.
pub fn detach(cx: &mut Context, address: u64) -> Result {
    let mut parts = cx.memory.attachments();
    parts.retain(|it| it.range.start.wrapping_sub(it.offset) == address.wrapping_sub(PAGE));
    let file = behind(parts.first().ok_or(Errno::EINVAL)?);
    parts.iter().try_for_each(|part| cx.memory.unmap(&part.range))?;
    file.map_or(Ok(()), |file| note_use(cx, &file, |it| &mut it.detached_at))
}

fn note_use(
    cx: &mut Context,
    file: &OpenObject<SystemVSegment>,
    time: fn(&mut SystemVSegment) -> &mut u64,
) -> Result {
    let pid = cx.process().pid();
    file.update(cx, |segment| {
        *time(&mut segment.body) = system_v::now();
        segment.body.last_user = pid.0;
        Ok(())
    })
}

/// The segment of an attachment, unless that has become a private copy.
fn behind(mapping: &Mapping) -> Option<OpenObject<SystemVSegment>> {
    HiddenFile::reopen(mapping.file?).ok().map(OpenObject::new)
}

impl AddressSpace {
    fn attachments(&self) -> Vec<Mapping> {
        self.flagged(&EVERYTHING, MappingTag::SEGMENT)
    }
}
