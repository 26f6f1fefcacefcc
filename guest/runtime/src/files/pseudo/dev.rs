//! `/dev`.

use alloc::sync::Arc;
use alloc::vec::Vec;

use seif_abi::file::Stat;

use super::Entry::{self, Device, Folder, Host, Link, Numbered, Pty};
use crate::files::dev_seif::DevSeif;
use crate::files::pty::{self, Master};
use crate::files::tty::DevTty;
use crate::kernel::Context;
use crate::kernel::file::{Description, File, IoOptions};
use crate::platform::host::FileHandle;
use crate::platform::{Errno, Result, Sink, Source};

pub(super) const ROOT: Entry = Folder(&[
    ("fd", Link(|_| b"/proc/self/fd".into())),
    ("full", Device(1, 7, |_, flags| MemoryDevice::Full.open(flags))),
    ("null", Device(1, 3, |_, flags| MemoryDevice::Null.open(flags))),
    ("ptmx", Device(5, 2, |_, flags| Master::open(flags))),
    ("pts", Numbered(&[], "", |_| pty::numbers(), Pty)),
    ("random", Device(1, 8, |_, flags| MemoryDevice::Random.open(flags))),
    ("seif", Device(10, 240, |cx, flags| Ok(Description::new(DevSeif::open(cx, flags), flags)))),
    ("shm", Host),
    ("stderr", Link(|_| b"/proc/self/fd/2".into())),
    ("stdin", Link(|_| b"/proc/self/fd/0".into())),
    ("stdout", Link(|_| b"/proc/self/fd/1".into())),
    ("tty", Device(5, 0, DevTty::open)),
    ("urandom", Device(1, 9, |_, flags| MemoryDevice::Urandom.open(flags))),
    ("zero", Device(1, 5, |_, flags| MemoryDevice::Zero.open(flags))),
]);

/// How many bytes a device makes at a time.
const CHUNK: usize = 4096;

/// The devices that have no state.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MemoryDevice {
    Null,
    Zero,
    Full,
    Random,
    Urandom,
}

impl MemoryDevice {
    fn open(self, flags: u32) -> Result<Arc<Description>> {
        Ok(Description::new(self, flags))
    }

    fn name(self) -> &'static [u8] {
        match self {
            Self::Null => b"/dev/null",
            Self::Zero => b"/dev/zero",
            Self::Full => b"/dev/full",
            Self::Random => b"/dev/random",
            Self::Urandom => b"/dev/urandom",
        }
    }
}

impl File for MemoryDevice {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, _: IoOptions) -> Result<usize> {
        match self {
            Self::Null => Ok(0),
            Self::Zero | Self::Full => into.generate::<CHUNK>(|_| {}),
            Self::Random | Self::Urandom => into.generate::<CHUNK>(|chunk| cx.random.fill(chunk)),
        }
    }

    fn write(&self, _: &mut Context, from: Source<'_>, _: IoOptions) -> Result<usize> {
        if *self == Self::Full { Err(Errno::ENOSPC) } else { Ok(from.len()) }
    }

    fn is_seekable(&self, _: &mut Context) -> bool {
        true
    }

    fn seek(&self, _: &mut Context, _: i64, _: u32) -> Result<u64> {
        Ok(0)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        super::stat_of(self.name())
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(self.name().into())
    }

    fn mapping(&self, _: &mut Context) -> Result<Option<(FileHandle, Vec<u8>)>> {
        if *self == Self::Zero { Ok(None) } else { Err(Errno::ENODEV) }
    }
}
