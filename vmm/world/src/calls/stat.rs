//! What a task is told about a file. Whatever the host takes from state that all labels share is
//! replaced: inode numbers, the sizes of folders, block counts, free space and access times.

use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Errno;
use seif_abi::file::{ACCESS, GID, MAX_ENTRIES, Question, STAT, Stat, StatFs, Time, UID, traits};
use seif_abi::host::{GuestMemory, UncheckedAddress};
use zerocopy::IntoBytes;

use super::{Caller, Place, put, question};
use crate::description::Object;
use crate::failure::{Result, fail, require};
use crate::host::{HostFile, Proc};
use crate::layout::tree::{Backing, NodeId};
use crate::tmp::{self, CAPACITY};
use crate::{BLOCK, MAX_NAME, device};

/// In seconds.
const YEAR: i64 = 365 * 24 * 3600;
const NOBODY: u32 = 65_534;
const TMPFS_MAGIC: u64 = 0x0102_1994;
const EXT4_MAGIC: u64 = 0xef53;
/// The size that every mount claims to have, and to have free.
const MOUNT_BLOCKS: u64 = (1 << 40) / BLOCK;

impl Caller<'_> {
    pub(super) fn stat(
        &mut self,
        place: &Place,
        follow: bool,
        address: u64,
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let found = self.find(place, follow).and_then(|object| self.facts_at(place, &object));
        self.keep_answer(question(STAT, follow), place, found.as_ref().map(|it| it.0.as_bytes()));
        let (stat, traits) = found?;
        put(memory, address, &stat).map(|_| traits)
    }

    pub(super) fn stat_entries(
        &mut self,
        handle: u64,
        (from, len): (u64, u64),
        to: u64,
        memory: &mut dyn GuestMemory,
    ) -> Result<()> {
        let names = memory.read_vec(UncheckedAddress(from), len, MAX_ENTRIES * (MAX_NAME + 1))?;
        let names = names.strip_suffix(b"\0").ok_or(Errno::INVAL)?.split(|&byte| byte == 0);
        require(names.clone().count() <= MAX_ENTRIES, Errno::INVAL)?;
        let folder = self.description(handle)?.object.clone();
        let stats = names.map(|name| {
            self.guard.checkpoint()?;
            let Object::Host(folder) = &folder else { return Ok(Stat::default()) };
            let (volume, permit) = self.look_in(folder.volume)?;
            let found = volume.entry(&permit, folder, name, &self.world.proc);
            Ok(found
                .map_or_else(Stat::default, |(it, inode)| self.shown(folder.volume, &it, inode)))
        });
        put(memory, to, stats.collect::<Result<Vec<_>>>()?.as_slice()).map(drop)
    }

    /// As [`Self::facts`], for what `place` has just led to. That saves asking the host again.
    pub(super) fn facts_at(&mut self, place: &Place, object: &Object) -> Result<(Stat, u64)> {
        let Object::Host(file) = object else { return self.facts(object) };
        // A path such as `.` leads to the start's own record, which is as old as its handle.
        let start = self.description(place.start).map(|it| &it.object);
        let is_start = matches!(start, Ok(Object::Host(it)) if it.identity() == file.identity());
        self.host_facts(file, !is_start && !place.path.is_empty())
    }

    /// An object's attributes and traits.
    pub(super) fn facts(&mut self, object: &Object) -> Result<(Stat, u64)> {
        match object {
            &Object::Node(id) => self.node_facts(id),
            Object::Host(file) => self.host_facts(file, false),
            &Object::Tmp(number) => Ok((self.in_tmp(|tmp, _| tmp.stat(number))?, 0)),
            stream => self.stream_facts(stream),
        }
    }

    /// Whether a node stands in front of a volume that the task would have to rise to read.
    fn is_veiled(&self, object: &Object) -> bool {
        let &Object::Node(id) = object else { return false };
        let Backing::Host { volume, .. } = self.world.tree[id].backing else { return false };
        !self.guard.can_read(&self.world.volumes[volume].label)
    }

    fn node_facts(&mut self, id: NodeId) -> Result<(Stat, u64)> {
        let node = Object::Node(id);
        let fixed = self.fixed_stat(id)?;
        if self.is_veiled(&node) {
            return Ok((fixed, 0));
        }
        let (stat, traits) = match self.behind(&node)? {
            Object::Node(_) if fixed.device == device::TREE => (fixed, traits::STABLE),
            Object::Node(_) => (fixed, 0),
            behind => self.facts(&behind)?,
        };
        // A count of one tells programs that it says nothing about the folders inside.
        let links = if self.world.tree[id].children.is_empty() { stat.links } else { 1 };
        Ok((Stat { inode: fixed.inode, links, ..stat }, traits))
    }

    /// What the configuration alone says about a node.
    pub(super) fn fixed_stat(&mut self, id: NodeId) -> Result<Stat> {
        let kind = self.kind(&Object::Node(id))?;
        let mut stat = Stat { device: device::TREE, inode: id as u64 + 1, ..plain(kind, 0o755) };
        match &self.world.tree[id].backing {
            Backing::File(bytes) => {
                let denied = if bytes.starts_with(b"\x7fELF") { 0 } else { 0o111 };
                (stat.mode, stat.size) = (stat.mode & !denied, bytes.len() as u64)
            }
            Backing::Symlink(to) => (stat.mode, stat.size) = (stat.mode | 0o777, to.len() as u64),
            Backing::Tmp => (stat.device, stat.inode) = (device::TMP, id as u64),
            Backing::Host { volume: index, below, .. } => {
                let volume = &self.world.volumes[*index];
                (stat.device, stat.uid, stat.gid) = (device::VOLUMES + *index as u64, UID, GID);
                if below.is_empty() {
                    stat.inode = volume.number_of(&volume.root);
                }
            }
            Backing::Folder | Backing::Runtime => {}
        }
        Ok(Stat { blocks: blocks(stat.size), ..stat })
    }

    fn host_facts(&mut self, file: &HostFile, just_found: bool) -> Result<(Stat, u64)> {
        let (volume, _) = self.look_in(file.volume)?;
        let is_fresh = just_found && volume.stable && file.identity() != volume.root.identity();
        let host = if is_fresh { file.stat } else { fs::fstat(&file.fd)? };
        let stat = self.shown(file.volume, &host, volume.number_of(file));
        // What a privilege had read ahead would be in the memory of a clone that lacks it.
        let may_read_ahead = volume.stable && volume.label.flows_to(self.guard.who.label());
        Ok((stat, if may_read_ahead { traits::STABLE } else { 0 }))
    }

    /// What a task that may read a volume sees of the host's attributes there.
    fn shown(&self, index: usize, host: &fs::Stat, inode: u64) -> Stat {
        let (volume, kind) = (&self.world.volumes[index], FileType::from_raw_mode(host.st_mode));
        let is_ours = host.st_uid == self.world.proc.user && !volume.system;
        let (uid, gid) = match host.st_uid {
            _ if is_ours => (UID, GID),
            0 => (0, 0),
            _ => (NOBODY, NOBODY),
        };
        let size = match kind {
            FileType::Directory => BLOCK,
            _ => host.st_size.cast_unsigned(),
        };
        let [accessed, modified, changed] = self.times(host);
        // Reads leave the access time alone only on our own files, and never on symlinks.
        let is_untouched = is_ours && volume.writable && kind != FileType::Symlink;
        Stat {
            device: device::VOLUMES + index as u64,
            inode,
            links: host.st_nlink,
            mode: host.st_mode,
            uid,
            gid,
            size,
            block_size: BLOCK,
            blocks: blocks(size),
            accessed: if is_untouched { accessed } else { modified },
            modified,
            changed,
            ..Stat::default()
        }
    }

    /// Under `lockstep`, what the host's clock stamped during the run shows as the run's start. So
    /// do the times of the year ahead, or a task could find the present by setting one after another.
    fn times(&self, host: &fs::Stat) -> [Time; 3] {
        let times = [
            (host.st_atime, host.st_atime_nsec.cast_signed()),
            (host.st_mtime, host.st_mtime_nsec.cast_signed()),
            (host.st_ctime, host.st_ctime_nsec.cast_signed()),
        ];
        let started = (self.world.started.seconds, self.world.started.nanoseconds);
        let is_changed = times[2] >= started;
        let during = started..=times[2].max((started.0 + YEAR, 0));
        times.map(|(seconds, nanoseconds)| match self.world.logical_start {
            Some(start) if is_changed && during.contains(&(seconds, nanoseconds)) => start,
            _ => Time { seconds, nanoseconds },
        })
    }

    pub(super) fn access(&mut self, place: &Place, follow: bool, wanted: u32) -> Result<()> {
        require(wanted <= 7, Errno::INVAL)?;
        let (asked, result) = (question(ACCESS, follow), self.check_access(place, follow, wanted));
        let asked = Question { flags: asked.flags | wanted, ..asked };
        self.keep_answer(asked, place, result.as_ref().map(|()| &[][..]));
        result
    }

    fn check_access(&mut self, place: &Place, follow: bool, wanted: u32) -> Result<()> {
        let object = self.find(place, follow)?;
        let writes = wanted & tmp::WRITE != 0;
        if wanted == 0 {
            return Ok(());
        }
        if self.is_veiled(&object) && !writes {
            return Ok(());
        }
        self.means_to_write = writes;
        match self.behind(&object)? {
            Object::Host(file) => self.host_access(&file, wanted),
            Object::Tmp(number) => self.in_tmp(|tmp, _| tmp.get(number)?.permits(wanted)),
            Object::Node(_) if writes => fail(Errno::ROFS),
            other => require(self.facts(&other)?.0.mode >> 6 & wanted == wanted, Errno::ACCESS),
        }
    }

    fn host_access(&self, file: &HostFile, wanted: u32) -> Result<()> {
        let volume = &self.world.volumes[file.volume];
        if wanted & tmp::WRITE != 0 {
            require(volume.writable, Errno::ROFS)?;
            require(self.guard.can_write(&volume.label), Errno::ACCESS)?;
        }
        if volume.system || file.kind() == FileType::Symlink {
            return require(file.stat.st_mode & wanted == wanted, Errno::ACCESS);
        }
        let (proc, wanted) = (&self.world.proc.folder, fs::Access::from_bits_retain(wanted));
        Ok(fs::accessat(proc, Proc::name(&file.fd), wanted, AtFlags::empty())?)
    }

    pub(super) fn stat_fs(
        &mut self,
        place: &Place,
        follow: bool,
        address: u64,
        memory: &mut dyn GuestMemory,
    ) -> Result<()> {
        let object = self.find(place, follow)?;
        let id = self.facts(&object)?.0.device;
        let index = id.checked_sub(device::VOLUMES).and_then(|index| usize::try_from(index).ok());
        let (kind, total, used, writable) = match index.map(|index| &self.world.volumes[index]) {
            Some(volume) => {
                let reader = self.guard.who.read(&volume.label).filter(|_| volume.writable);
                let blocks = reader.and_then(|reader| volume.quota.blocks(&reader));
                let [total, free] = blocks.unwrap_or([MOUNT_BLOCKS; 2]);
                (EXT4_MAGIC, total, total - free, volume.writable)
            }
            None if id == device::TMP => {
                (TMPFS_MAGIC, CAPACITY / BLOCK, self.in_tmp(|tmp, _| Ok(tmp.used()))? / BLOCK, true)
            }
            None => (TMPFS_MAGIC, 0, 0, false),
        };
        let flags = libc::ST_NOSUID | libc::ST_NODEV | libc::ST_NOATIME;
        let facts = StatFs {
            kind,
            block_size: BLOCK,
            blocks: [total, total - used, total - used],
            inodes: [total, total - used],
            id,
            max_name: MAX_NAME as u64,
            fragment_size: BLOCK,
            flags: flags | if writable { 0 } else { libc::ST_RDONLY },
            ..StatFs::default()
        };
        put(memory, address, &facts).map(drop)
    }
}

/// An empty file of root's, from the start of time.
pub(super) fn plain(kind: FileType, permissions: u32) -> Stat {
    let size = if kind == FileType::Directory { BLOCK } else { 0 };
    let mode = kind.as_raw_mode() | permissions;
    Stat { links: 1, mode, size, block_size: BLOCK, ..Stat::default() }
}

pub(super) fn blocks(size: u64) -> u64 {
    size.div_ceil(BLOCK) * (BLOCK / 512)
}
