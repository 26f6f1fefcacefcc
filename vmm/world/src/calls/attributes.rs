//! Changing a file's attributes and its size.

use std::ops::Range;

use rustix::fs::{
    self, AtFlags, FallocateFlags, FileType, Mode, OFlags, SealFlags, Timespec, Timestamps,
};
use rustix::io::Errno;
use seif_abi::file::{Time, set};

use super::open::{PERMISSIONS, drop_set_id};
use super::{Caller, Place, int};
use crate::Guard;
use crate::description::{Access, Object};
use crate::failure::{Result, fail, require};
use crate::host::{HostFile, Proc};
use crate::layout::PLANTED;
use crate::tmp::{self, Tmp};

/// `F_SEAL_SEAL`, `F_SEAL_SHRINK`, `F_SEAL_GROW`, `F_SEAL_WRITE` and `F_SEAL_FUTURE_WRITE`.
const SEALS: u32 = 0x1f;

#[derive(Clone, Copy)]
enum Change {
    Mode(u32),
    /// The access and the modification time, as `utimensat` takes them.
    Times([Time; 2]),
    Size(u64),
    Allocate {
        start: u64,
        len: u64,
        keep_size: bool,
    },
}

impl Change {
    fn new(what: u64, [a, b, c, d]: [u64; 4]) -> Result<Self> {
        let size = |size: u64| require(size.cast_signed() >= 0, Errno::INVAL).map(|()| size);
        Ok(match what {
            set::MODE => Self::Mode(int(a) & PERMISSIONS),
            set::TIMES => Self::Times([time(a, b)?, time(c, d)?]),
            set::SIZE => Self::Size(size(a)?),
            set::ALLOCATE => {
                require(c > 0, Errno::INVAL)?;
                require(a & !u64::from(FallocateFlags::KEEP_SIZE.bits()) == 0, Errno::OPNOTSUPP)?;
                Self::Allocate { start: size(b)?, len: size(c)?, keep_size: a != 0 }
            }
            _ => return fail(Errno::INVAL),
        })
    }

    fn is_to_contents(self) -> bool {
        matches!(self, Self::Size(_) | Self::Allocate { .. })
    }
}

fn time(seconds: u64, nanoseconds: u64) -> Result<Time> {
    let time = Time { seconds: seconds.cast_signed(), nanoseconds: nanoseconds.cast_signed() };
    let is_valid = matches!(time.nanoseconds, 0..1_000_000_000 | fs::UTIME_NOW | fs::UTIME_OMIT);
    require(is_valid, Errno::INVAL).map(|()| time)
}

impl Caller<'_> {
    pub(super) fn set(
        &mut self,
        place: &Place,
        follow: bool,
        what: u64,
        values: [u64; 4],
    ) -> Result<()> {
        if what == set::OWNER {
            let object = self.find(place, follow)?;
            let (stat, _) = self.facts(&object)?;
            let keeps = |wanted: u64, id: u32| [u32::MAX, id].contains(&int(wanted));
            return require(keeps(values[0], stat.uid) && keeps(values[1], stat.gid), Errno::PERM);
        }
        if what == set::SEALS {
            return self.seal(place.start, int(values[0]));
        }
        let change = Change::new(what, values)?;
        let by_handle = place.path.is_empty();
        self.means_to_write = true;
        let object = self.find(place, follow)?;
        match self.kind(&object)? {
            _ if change.is_to_contents() && by_handle && !self.opened(place.start)?.1.write => {
                return fail(if what == set::SIZE { Errno::INVAL } else { Errno::BADF });
            }
            FileType::Directory if change.is_to_contents() => return fail(Errno::ISDIR),
            FileType::Symlink if what == set::MODE => return fail(Errno::OPNOTSUPP),
            kind => {
                require(kind == FileType::RegularFile || !change.is_to_contents(), Errno::INVAL)?
            }
        }
        match self.behind(&object)? {
            Object::Host(file) => self.change_on_host(&file, change, by_handle),
            Object::Tmp(number) => self.in_tmp(|tmp, guard| {
                if change.is_to_contents() && !by_handle {
                    tmp.get(number)?.permits(tmp::WRITE)?;
                }
                change_in_tmp(tmp, number, change, guard)
            }),
            Object::Node(_) => fail(Errno::ROFS),
            _ => fail(Errno::PERM),
        }
    }

    fn seal(&mut self, handle: u64, seals: u32) -> Result<()> {
        self.sharing(handle)?;
        let (Object::Tmp(number), Access { write: true, .. }) = self.opened(handle)? else {
            return fail(Errno::PERM);
        };
        require(seals & !SEALS == 0, Errno::INVAL)?;
        self.in_tmp(|tmp, _| tmp.seal(number, SealFlags::from_bits_retain(seals)))
    }

    fn change_on_host(&mut self, file: &HostFile, change: Change, is_open: bool) -> Result<()> {
        let (_, quota) = self.modify_in(file.volume)?;
        let kinds = [FileType::RegularFile, FileType::Directory, FileType::Symlink];
        require(kinds.contains(&file.kind()), Errno::PERM)?;
        let (proc, held) = (&self.world.proc, Proc::name(&file.fd));
        let reopened;
        let file = if change.is_to_contents() && !is_open {
            reopened = proc.open_held(file, OFlags::WRONLY)?;
            drop_set_id(&reopened)?;
            &reopened
        } else {
            file
        };
        Ok(match change {
            // The next run must be able to go through a pinned folder.
            Change::Mode(mode)
                if mode & 0o100 == 0
                    && file.kind() == FileType::Directory
                    && self.world.pins.is_fixed(file) =>
            {
                Err(Errno::PERM)
            }
            Change::Mode(mode) => {
                fs::chmodat(&proc.folder, held, Mode::from_raw_mode(mode), AtFlags::empty())
            }
            Change::Times(times) => {
                let [last_access, mut last_modification] =
                    times.map(|time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds });
                if file.kind() == FileType::Symlink && last_modification.tv_nsec != fs::UTIME_OMIT {
                    if last_modification.tv_nsec == fs::UTIME_NOW {
                        last_modification.tv_sec = tmp::now(&mut self.guard).seconds;
                    }
                    last_modification.tv_nsec = PLANTED;
                }
                let times = Timestamps { last_access, last_modification };
                fs::utimensat(&proc.folder, held, &times, AtFlags::empty())
            }
            Change::Size(size) => quota.resize(file, size, || fs::ftruncate(&file.fd, size)),
            Change::Allocate { start, len, keep_size } => {
                let how =
                    if keep_size { FallocateFlags::KEEP_SIZE } else { FallocateFlags::empty() };
                for Range { start, end } in steps(start, len) {
                    self.guard.checkpoint()?;
                    let len = end - start;
                    quota.fill(file, Some(start), len, || {
                        fs::fallocate(&file.fd, how, start, len)
                    })?;
                }
                Ok(())
            }
        }?)
    }

    pub(super) fn sync(&mut self, handle: u64) -> Result<()> {
        let (object, _) = self.opened(handle)?;
        let can_sync = matches!(self.kind(&object)?, FileType::RegularFile | FileType::Directory);
        require(can_sync, Errno::INVAL)?;
        match self.behind(&object)? {
            Object::Host(file) if self.world.volumes[file.volume].writable => match object {
                Object::Node(_) => fs::fsync(self.world.proc.open_held(&file, OFlags::RDONLY)?.fd)?,
                _ => fs::fsync(&file.fd)?,
            },
            _ => {}
        }
        Ok(())
    }
}

/// An allocation, in parts that each take a few milliseconds at most.
fn steps(start: u64, len: u64) -> impl Iterator<Item = Range<u64>> {
    const STEP: u32 = 16 << 20;
    let end = start + len;
    (start..end).step_by(STEP as usize).map(move |at| at..end.min(at + u64::from(STEP)))
}

fn change_in_tmp(tmp: &mut Tmp, number: u64, change: Change, guard: &mut Guard<'_>) -> Result<()> {
    let now = tmp::now(guard);
    let inode = tmp.get_mut(number)?;
    match change {
        Change::Mode(mode) => inode.permissions = mode,
        Change::Times(times) => {
            for (field, time) in [&mut inode.accessed, &mut inode.modified].into_iter().zip(times) {
                match time.nanoseconds {
                    fs::UTIME_OMIT => {}
                    fs::UTIME_NOW => *field = now,
                    _ => *field = time,
                }
            }
        }
        Change::Size(size) => return tmp.resize(number, size, guard),
        Change::Allocate { start, len, keep_size } => {
            tmp.reserve(number, start..start + len, guard)?;
            return steps(start, len).try_for_each(|bytes| {
                guard.checkpoint()?;
                tmp.fill(number, bytes.clone(), guard, |file| file.allocate(bytes, keep_size))
            });
        }
    }
    inode.changed = now;
    Ok(())
}
