//! The keys, ids and permissions that System V's three kinds of object have in common.
//!
//! An object's file has a name for its index and one for its key, until `IPC_RMID` takes them. As on
//! Linux, an id is the index with a sequence number above it, so a stale id finds nothing.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use linux_raw_sys::general::O_RDWR;
use seif_abi::boot::{Reader, Writer};
use seif_abi::file::{GID, UID};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{SharedValue, Stored, take};
use crate::kernel::Context;
use crate::kernel::file::hidden::{self, HiddenFile};
use crate::platform::clock::WallClock;
use crate::platform::{Errno, Result, SECOND};

/// The key of an object that cannot be looked up.
const PRIVATE: i32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
pub const IPC_NOWAIT: u32 = 0o4000;
/// In the mode of one that has been removed.
const DESTROYED: u32 = 0o1000;
const INDEX_BITS: u32 = 15;

/// The permissions that a call may need.
pub const MAY_READ: u32 = 0o400;
pub const MAY_WRITE: u32 = 0o200;

/// One of the three kinds.
pub trait ObjectKind: Stored {
    /// What the names of its files start with.
    const PREFIX: &str;
    /// How many there may be.
    const LIMIT: u16;

    /// How large its file is at least.
    fn file_size(&self) -> u64 {
        0
    }
}

/// Linux's `struct ipc64_perm`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Permissions {
    key: i32,
    /// Its owner's user and group, then its maker's.
    owners: [u32; 4],
    mode: u32,
    sequence: u16,
    /// This is padding to Linux.
    index: u16,
    unused: [u32; 5],
}

/// What an object's file holds.
pub struct Object<K> {
    pub permissions: Permissions,
    pub changed_at: u64,
    pub body: K,
}

pub type OpenObject<K> = SharedValue<Object<K>>;

impl<K: Stored> Stored for Object<K> {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self.permissions.as_bytes());
        out.word(self.changed_at);
        self.body.encode(out);
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { permissions: take(input)?, changed_at: input.word()?, body: K::decode(input)? })
    }
}

impl<K> Object<K> {
    pub fn id(&self) -> i32 {
        i32::from(self.permissions.sequence) << INDEX_BITS | i32::from(self.permissions.index)
    }

    pub fn is_removed(&self) -> bool {
        self.permissions.mode & DESTROYED != 0
    }

    /// Fails unless its owner has these of an owner's permissions.
    pub fn permits(&self, mode: u32) -> Result {
        if mode & 0o700 & !self.permissions.mode == 0 { Ok(()) } else { Err(Errno::EACCES) }
    }

    /// The same, and fails with `EIDRM` if it has been removed.
    pub fn admits(&self, mode: u32) -> Result {
        if self.is_removed() { Err(Errno::EIDRM) } else { self.permits(mode) }
    }

    /// As `IPC_SET`.
    pub fn set(&mut self, wanted: &Permissions) -> Result {
        if wanted.owners[..2].contains(&u32::MAX) {
            return Err(Errno::EINVAL);
        }
        let own = &mut self.permissions;
        own.owners[..2].copy_from_slice(&wanted.owners[..2]);
        (own.mode, self.changed_at) = (own.mode & !0o777 | wanted.mode & 0o777, now());
        Ok(())
    }
}

/// The time as the objects record it.
pub fn now() -> u64 {
    WallClock::Real.read() / SECOND
}

fn index_name<K: ObjectKind>(index: u16) -> String {
    format!("{}-{index}", K::PREFIX)
}

fn key_name<K: ObjectKind>(key: i32) -> String {
    format!("{}-key-{key}", K::PREFIX)
}

/// As `shmget` and its kin. `make` gives the body of a new object, and `suits` judges that of an old.
pub fn get<K: ObjectKind>(
    cx: &mut Context,
    key: i32,
    flags: u32,
    make: impl Fn() -> Result<K>,
    suits: impl Fn(&K) -> bool,
) -> Result<i32> {
    let (creates, mode) = (flags & IPC_CREAT != 0, flags & 0o777);
    loop {
        let object = match HiddenFile::open(key_name::<K>(key), O_RDWR) {
            Err(Errno::ENOENT) if creates || key == PRIVATE => match create(cx, key, mode, make()?)
            {
                // Another process got there first.
                Err(Errno::EEXIST) => continue,
                result => return result,
            },
            file => OpenObject::new(file?).get()?,
        };
        return match () {
            () if creates && flags & IPC_EXCL != 0 => Err(Errno::EEXIST),
            () if !suits(&object.body) => Err(Errno::EINVAL),
            () => object.permits(mode | mode << 3 | mode << 6).and(Ok(object.id())),
        };
    }
}

fn create<K: ObjectKind>(cx: &mut Context, key: i32, mode: u32, body: K) -> Result<i32> {
    let taken = indices::<K>();
    let index = (0..K::LIMIT).find(|it| taken.binary_search(it).is_err()).ok_or(Errno::ENOSPC)?;
    let permissions =
        Permissions { key, owners: [UID, GID, UID, GID], mode, index, ..Permissions::default() };
    let size = body.file_size();
    let new = OpenObject::create(&Object { permissions, changed_at: now(), body }, size)?;
    let [low, high, ..] = new.file.handle().stat()?.0.inode.to_le_bytes();
    let id = new.exclusively(cx, |object| {
        object.permissions.sequence = u16::from_le_bytes([low, high]);
        Ok(object.id())
    })?;
    let name = index_name::<K>(index);
    new.file.link(&name)?;
    if key != PRIVATE {
        new.file.link(key_name::<K>(key)).inspect_err(|_| hidden::remove(&name))?;
    }
    Ok(id)
}

/// The indices that are in use, in order.
pub fn indices<K: ObjectKind>() -> Vec<u16> {
    let index = |name: Vec<u8>| {
        str::from_utf8(&name).ok()?.strip_prefix(K::PREFIX)?.strip_prefix('-')?.parse().ok()
    };
    let mut indices: Vec<_> = hidden::names().into_iter().filter_map(index).collect();
    indices.sort_unstable();
    indices
}

/// The object that has this index, or the index of this id.
pub fn at_index<K: ObjectKind>(index: i32) -> Result<OpenObject<K>> {
    let index = u16::try_from(index % (1 << INDEX_BITS)).or(Err(Errno::EINVAL))?;
    let file = HiddenFile::open(index_name::<K>(index), O_RDWR);
    Ok(OpenObject::new(file.map_err(|errno| errno.replace(Errno::ENOENT, Errno::EINVAL))?))
}

pub fn open<K: ObjectKind>(id: i32) -> Result<OpenObject<K>> {
    let object = at_index(id)?;
    if object.get()?.id() == id { Ok(object) } else { Err(Errno::EINVAL) }
}

/// The bodies of all objects of a kind, one at a time.
pub fn all<K: ObjectKind>() -> impl Iterator<Item = K> {
    indices::<K>().into_iter().filter_map(|it| Some(at_index(it.into()).ok()?.get().ok()?.body))
}

/// As `IPC_RMID`.
pub fn remove<K: ObjectKind>(cx: &mut Context, object: &OpenObject<K>) -> Result {
    object.exclusively(cx, |object| {
        if !object.is_removed() {
            let Permissions { key, mode, index, .. } = &mut object.permissions;
            hidden::remove(&key_name::<K>(*key));
            hidden::remove(&index_name::<K>(*index));
            (*key, *mode) = (PRIVATE, *mode | DESTROYED);
        }
        Ok(())
    })
}
