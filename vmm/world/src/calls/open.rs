//! Opening and creating files.

use std::sync::Arc;

use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::Errno;
use seif_abi::file::OPEN;
use seif_abi::file::traits::STABLE;
use seif_abi::host::{GuestMemory, UncheckedAddress};

use super::{Caller, Place, put, question};
use crate::BLOCK;
use crate::description::{Access, Object};
use crate::failure::{Result, fail, require};
use crate::host::HostFile;
use crate::tmp::{self, Bytes, Content};

/// The permission bits that a task can set: never set-user-id or set-group-id.
pub(super) const PERMISSIONS: u32 = 0o1777;
pub(super) const SET_ID: u32 = 0o6000;

/// How often a creation is tried while others make and remove the same name.
const MAX_RACES: usize = 64;

/// Where `open` puts a file's attributes, and its first bytes.
#[derive(Clone, Copy)]
pub(super) struct Outputs {
    pub stat: u64,
    pub start: (u64, u64),
}

/// What a program asked of `open`.
#[derive(Clone, Copy)]
struct Request {
    flags: OFlags,
    access: Access,
    permissions: u32,
}

impl Request {
    fn new(flags: u32, mode: u32) -> Result<Self> {
        let mut flags = OFlags::from_bits_retain(flags);
        let access = match flags & OFlags::ACCMODE {
            _ if flags.contains(OFlags::PATH) => Access::NONE,
            OFlags::RDONLY => Access::READ,
            OFlags::WRONLY => Access::WRITE,
            OFlags::RDWR => Access::BOTH,
            _ => return fail(Errno::INVAL),
        };
        if access == Access::NONE {
            flags &= OFlags::DIRECTORY | OFlags::NOFOLLOW;
        }
        require(!flags.contains(OFlags::CREATE | OFlags::DIRECTORY), Errno::INVAL)?;
        Ok(Self { flags, access, permissions: mode & PERMISSIONS })
    }

    fn has(self, flags: OFlags) -> bool {
        self.flags.contains(flags)
    }

    fn writes(self) -> bool {
        self.access.write || self.has(OFlags::TRUNC)
    }

    /// The only flags that reach the host.
    fn host_flags(self) -> OFlags {
        self.flags & (OFlags::ACCMODE | OFlags::TRUNC | OFlags::SYNC)
    }
}

impl Caller<'_> {
    pub(super) fn open(
        &mut self,
        place: &Place,
        flags: u32,
        mode: u32,
        Outputs { stat, start: (buffer, room) }: Outputs,
        memory: &mut dyn GuestMemory,
    ) -> Result<[u64; 3]> {
        let request = Request::new(flags, mode)?;
        self.check_room_for_handle()?;
        if stat != 0 {
            memory.prepare(UncheckedAddress(stat), size_of::<seif_abi::file::Stat>())?;
        }
        self.means_to_write = request.writes();
        let handle = if request.has(OFlags::CREATE) && !place.path.is_empty() {
            self.open_or_create(place, request)?
        } else {
            let follow = !request.has(OFlags::NOFOLLOW);
            let only_reads = request.access == Access::READ && request.host_flags().is_empty();
            let object = self
                .find_for(place, follow, only_reads)
                .inspect_err(|why| self.keep_answer(question(OPEN, follow), place, Err(why)))?;
            self.open_found(place, object, request)?
        };
        let object = self.description(handle)?.object.clone();
        let described = self.facts_at(place, &object).and_then(|(facts, traits)| {
            if stat != 0 {
                put(memory, stat, &facts)?;
            }
            let is_regular = FileType::from_raw_mode(facts.mode) == FileType::RegularFile;
            if !(traits == STABLE && is_regular && request.access.read && facts.size.min(room) > 0)
            {
                return Ok([handle, traits, 0]);
            }
            let len = if facts.size <= room { facts.size } else { room.min(BLOCK) };
            // The program hears of a failure when it reads.
            Ok([handle, traits, self.read(handle, (buffer, len), 0, false, memory).unwrap_or(0)])
        });
        described.inspect_err(|_| _ = self.close(handle))
    }

    fn open_or_create(&mut self, place: &Place, request: Request) -> Result<u64> {
        let mut walk = self.begin(place)?;
        for _ in 0..MAX_RACES {
            let name = self.last_name(&mut walk)?;
            require(!walk.slash, Errno::ISDIR)?;
            let object = match self.entry(&walk, &name) {
                Err(failure) if failure == Errno::NOENT.into() => {
                    match self.create_file(&walk.at, &name, request) {
                        Err(failure) if failure == Errno::EXIST.into() => {
                            require(!request.has(OFlags::EXCL), Errno::EXIST)?;
                            walk = self.begin(place)?;
                            continue;
                        }
                        result => return result,
                    }
                }
                object => object?,
            };
            require(!request.has(OFlags::EXCL), Errno::EXIST)?;
            match self.kind(&object)? {
                FileType::Directory => return fail(Errno::ISDIR),
                FileType::Symlink if !request.has(OFlags::NOFOLLOW) => {
                    walk.follow(Vec::new(), &self.link_target(&object)?)?;
                }
                _ => return self.open_found(place, object, request),
            }
        }
        fail(Errno::LOOP)
    }

    fn create_file(&mut self, folder: &Object, name: &[u8], request: Request) -> Result<u64> {
        let object = match self.behind(folder)? {
            Object::Host(folder) => {
                let flags = request.host_flags();
                Object::Host(
                    self.create_on_host(&folder, Some(name), flags, request.permissions)?.into(),
                )
            }
            Object::Tmp(folder) => self.in_tmp(|tmp, guard| {
                let empty = Content::File(Bytes::default());
                let number = tmp.create((folder, name), empty, request.permissions, guard)?;
                tmp.open(number, request.access).map(|()| Object::Tmp(number))
            })?,
            _ => return fail(Errno::ROFS),
        };
        Ok(self.add_handle(object, request.access))
    }

    fn open_found(&mut self, place: &Place, object: Object, request: Request) -> Result<u64> {
        let kind = self.kind(&object)?;
        let is_folder = kind == FileType::Directory;
        require(is_folder || !request.has(OFlags::DIRECTORY), Errno::NOTDIR)?;
        if !matches!(object, Object::Node(_) | Object::Host(_) | Object::Tmp(_)) {
            return self.open_stream_again(place.start, request.access);
        }
        if request.has(OFlags::TMPFILE) {
            return self.open_unnamed(&object, request);
        }
        require(request.access == Access::NONE || kind != FileType::Symlink, Errno::LOOP)?;
        require(!(is_folder && request.writes()), Errno::ISDIR)?;
        if request.access == Access::NONE && matches!(object, Object::Node(_)) {
            return Ok(self.add_handle(object, Access::NONE));
        }
        let is_fixed_folder = is_folder && matches!(object, Object::Node(_));
        let is_found = matches!(&object, Object::Host(file) if Arc::strong_count(file) == 1);
        let opened = match self.behind(&object)? {
            Object::Host(file) if is_fixed_folder => {
                self.open_host(file, request, false).and(Ok(object))?
            }
            Object::Host(file) => Object::Host(self.open_host(file, request, is_found)?),
            Object::Tmp(number) if is_fixed_folder => {
                self.in_tmp(|tmp, _| tmp.get(number)?.permits(tmp::READ)).and(Ok(object))?
            }
            Object::Tmp(number) => {
                self.open_in_tmp(number, request).and(Ok(Object::Tmp(number)))?
            }
            _ => require(!request.writes(), Errno::ROFS).and(Ok(object))?,
        };
        Ok(self.add_handle(opened, request.access))
    }

    /// `is_found` says that this call's walk made the file's descriptor.
    fn open_host(
        &mut self,
        file: Arc<HostFile>,
        request: Request,
        is_found: bool,
    ) -> Result<Arc<HostFile>> {
        let quota = request.writes().then(|| self.modify_in(file.volume)).transpose()?;
        self.afford_descriptors(1)?;
        if request.access == Access::NONE {
            return Ok(file);
        }
        let volume = &self.world.volumes[file.volume];
        let is_private = volume.system && file.stat.st_mode & 0o4 == 0;
        require(!is_private, Errno::ACCESS)?;
        if file.is_opened_early && is_found {
            return Ok(file);
        }
        let open = || self.world.proc.open_held(&file, request.host_flags());
        let opened = match quota.filter(|_| request.has(OFlags::TRUNC)) {
            Some((_, quota)) => quota.resize(&file, 0, open),
            None => open(),
        }?;
        if request.writes() {
            drop_set_id(&opened)?;
        }
        Ok(Arc::new(opened))
    }

    fn open_in_tmp(&mut self, number: u64, request: Request) -> Result<()> {
        let access = request.access;
        self.in_tmp(|tmp, guard| {
            let inode = tmp.get(number)?;
            inode.permits(u32::from(access.read) * tmp::READ)?;
            inode.permits(u32::from(request.writes()) * tmp::WRITE)?;
            match inode.kind() {
                FileType::Socket => require(access == Access::NONE, Errno::NXIO)?,
                FileType::RegularFile if request.has(OFlags::TRUNC) => {
                    tmp.resize(number, 0, guard)?
                }
                _ => {}
            }
            tmp.open(number, access)
        })
    }

    fn open_unnamed(&mut self, folder: &Object, request: Request) -> Result<u64> {
        require(request.access.write, Errno::INVAL)?;
        let folder = match self.behind(folder)? {
            Object::Tmp(folder) => folder,
            Object::Host(folder) => {
                let flags = request.flags & (OFlags::ACCMODE | OFlags::SYNC | OFlags::EXCL);
                let file = self.create_on_host(&folder, None, flags, request.permissions)?;
                return Ok(self.add_handle(Object::Host(file.into()), request.access));
            }
            _ => return fail(Errno::ROFS),
        };
        let number = self.in_tmp(|tmp, guard| {
            tmp.get(folder)?.permits(tmp::WRITE | tmp::SEARCH)?;
            let number = tmp.add(Content::File(Bytes::default()), request.permissions, guard)?;
            tmp.open(number, request.access).map(|()| number)
        })?;
        Ok(self.add_handle(Object::Tmp(number), request.access))
    }

    /// As `/dev/stdin` and `/dev/stdout`: one more handle on the same description.
    fn open_stream_again(&mut self, handle: u64, access: Access) -> Result<u64> {
        let description = self.description(handle)?.clone();
        require(self.kind(&description.object)? != FileType::Socket, Errno::NXIO)?;
        require(
            matches!(access, Access::NONE | Access::BOTH) || access == description.access,
            Errno::ACCESS,
        )?;
        let again = self.own.next_handle;
        self.own.next_handle += 1;
        self.own.insert(again, description);
        Ok(again)
    }

    /// Makes a regular file, with a name or without. With `O_EXCL` the host opens nothing that was
    /// there, nor follows a link.
    pub(super) fn create_on_host(
        &mut self,
        folder: &HostFile,
        name: Option<&[u8]>,
        flags: OFlags,
        permissions: u32,
    ) -> Result<HostFile> {
        let (volume, quota) = self.modify_in(folder.volume)?;
        self.afford_descriptors(1)?;
        let (flags, mode) = (
            flags | OFlags::CLOEXEC | OFlags::NOATIME,
            Mode::from_raw_mode(permissions & PERMISSIONS),
        );
        volume.numbers.change(&quota.permit, &self.guard, |table| {
            let create =
                |name| fs::openat(&folder.fd, name, flags | OFlags::CREATE | OFlags::EXCL, mode);
            let fd = match name {
                Some(name) => quota.add_name(None, || create(name)),
                None => fs::openat(&folder.fd, ".", flags | OFlags::TMPFILE, mode),
            };
            let mut file = HostFile::new(fd?, folder.volume)?;
            volume.numbers.note_made(table, &mut file);
            Ok(file)
        })
    }
}

/// The host's kernel would leave these bits on a file that root writes to.
pub(super) fn drop_set_id(file: &HostFile) -> Result<()> {
    let mode = fs::fstat(&file.fd)?.st_mode;
    if mode & SET_ID != 0 {
        fs::fchmod(&file.fd, Mode::from_raw_mode(mode & PERMISSIONS))?;
    }
    Ok(())
}
