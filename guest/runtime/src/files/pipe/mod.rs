//! Pipes and FIFOs, and the channels that they share with socket pairs.

mod ancillary;
mod channel;
mod fifo;
pub(super) mod on_host;
pub(super) mod ring;

use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};

use linux_raw_sys::general::{O_NONBLOCK, O_RDONLY, O_WRONLY, S_IFIFO};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::Stat;
use seif_abi::process::style;

pub use self::ancillary::{Ancillary, Received};
pub(super) use self::ancillary::{ByteQueue, ReadMode};
pub(super) use self::channel::ChannelEnd;
pub use self::fifo::Fifo;
use super::exported;
use crate::kernel::Context;
use crate::kernel::file::copy::{CHUNK, CopyEnd};
use crate::kernel::file::poll::Readiness;
use crate::kernel::file::{Description, Export, File, IoOptions, PseudoFs, pseudo_stat};
use crate::platform::{Errno, Narrow, Result, Sink, Source, UserPtr};
use crate::sched::CloneKind;

/// One end of a pipe.
pub struct Pipe(pub(super) Arc<ChannelEnd>);

impl Pipe {
    /// The reading and the writing end of a new pipe. Of `flags`, only `O_NONBLOCK` counts.
    pub fn pair(cx: &mut Context, flags: u32) -> [Arc<Description>; 2] {
        let [read, write] = ChannelEnd::pair(cx, style::PIPE);
        [(read, O_RDONLY), (write, O_WRONLY)]
            .map(|(end, access)| Description::new(Self(end), access | flags & O_NONBLOCK))
    }

    /// As `F_GETPIPE_SZ`.
    pub fn capacity(&self, cx: &mut Context) -> Result<usize> {
        Ok(self.0.status(cx)?.capacity)
    }

    /// As `F_SETPIPE_SZ`.
    pub fn set_capacity(&self, cx: &mut Context, capacity: usize) -> Result {
        self.0.resize(cx, capacity)
    }

    /// As `tee`: writes up to `len` of the bytes that it holds, and leaves them in it.
    pub fn copy_to(
        &self,
        cx: &mut Context,
        options: IoOptions,
        to: &mut CopyEnd,
        len: usize,
    ) -> Result<usize> {
        let mut bytes = vec![0; len.min(CHUNK)];
        let peek = ReadMode { peek: true, ..ReadMode::default() };
        let count = self.0.read(cx, Sink::Runtime(&mut bytes), options, peek)?.count;
        let count = to.description.write(cx, Source::Runtime(&bytes[..count]), to.options)?;
        to.options = to.options.advanced(count);
        Ok(count)
    }

    /// As `splice`: the same, but what was written leaves the pipe.
    pub fn move_to(
        &self,
        cx: &mut Context,
        options: IoOptions,
        to: &mut CopyEnd,
        len: usize,
    ) -> Result<usize> {
        let count = self.copy_to(cx, options, to, len)?;
        self.0.read(
            cx,
            Sink::Runtime(&mut vec![0; count]),
            IoOptions::NONBLOCKING,
            ReadMode::default(),
        )?;
        Ok(count)
    }
}

impl File for Pipe {
    fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        Ok(self.0.read(cx, into, options, ReadMode::default())?.count)
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        self.0.write(cx, from, options, Ancillary::default())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        self.0.readiness(cx)
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        argument.cast().write(self.0.status(cx)?.available.u32()).map(|()| 0)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        Ok(pseudo_stat(PseudoFs::Pipes, self.0.inode(), S_IFIFO | 0o600))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(format!("pipe:[{}]", self.0.inode()).into())
    }

    fn share(&self, cx: &mut Context, _: CloneKind) -> Result {
        self.0.share(cx)
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::PIPE);
        self.0.export(cx, out)
    }
}
