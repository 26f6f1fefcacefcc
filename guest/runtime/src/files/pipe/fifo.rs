//! FIFOs. The file in `/tmp` is only a name, and the pipe is called after its inode.

use alloc::format;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_ACCMODE, O_NONBLOCK, O_RDONLY, O_WRONLY, POLLIN, POLLOUT};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::Stat;
use seif_abi::process::{CREATE, NEEDS_READER, style};

use super::{Ancillary, ReadMode, on_host};
use crate::files::{HostFile, exported};
use crate::kernel::Context;
use crate::kernel::file::named::{NamedEnd, PipeName};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::platform::host::file::FileLock;
use crate::platform::host::{Handle, PipeHandle};
use crate::platform::{Errno, Narrow, Result, Sink, Source, UserPtr, bits_if};
use crate::sched::CloneKind;

pub struct Fifo {
    pub node: HostFile,
    reader: Option<NamedEnd>,
    writer: Option<NamedEnd>,
}

impl Fifo {
    /// Opens the pipe behind a name that has been opened with these `O_*` flags.
    pub fn open(cx: &mut Context, node: HostFile, inode: u64, flags: u32) -> Result<Self> {
        let (name, access) =
            (PipeName::new(style::PIPE, format!("fifo {inode}")), flags & O_ACCMODE);
        let how = if flags & (O_ACCMODE | O_NONBLOCK) == O_WRONLY | O_NONBLOCK {
            NEEDS_READER
        } else {
            CREATE
        };
        let open = |writes| {
            name.open(writes, how, &[]).map_err(|it| it.replace(Errno::ECONNREFUSED, Errno::ENXIO))
        };
        let reader = (access != O_WRONLY).then(|| open(false)).transpose()?;
        let fifo =
            Self { node, reader, writer: (access != O_RDONLY).then(|| open(true)).transpose()? };
        if flags & O_NONBLOCK == 0 {
            IoOptions::BLOCKING.call(cx, fifo.handle()?.meet())?;
        }
        Ok(fifo)
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let node = HostFile::import(input)?;
        let mut end =
            || if input.word()? == 0 { Some(None) } else { NamedEnd::import(input).map(Some) };
        Some(Self { node, reader: end()?, writer: end()? })
    }

    /// One of its ends.
    pub fn handle(&self) -> Result<PipeHandle> {
        self.handles().into_iter().flatten().next().ok_or(Errno::EBADF)
    }

    /// Its reading and its writing end. Both follow a rise before either is used.
    fn handles(&self) -> [Option<PipeHandle>; 2] {
        [&self.reader, &self.writer].map(|end| end.as_ref().map(NamedEnd::handle))
    }
}

impl File for Fifo {
    fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let handle = self.handles()[0].filter(|_| into.len() > 0);
        let read = handle.map(|it| on_host::read(cx, it, into, options, ReadMode::default()));
        read.map_or(Ok(0), |read| Ok(read?.count))
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        let handle = self.handles()[1].ok_or(Errno::EBADF)?;
        options.write_all(from, |rest| {
            on_host::write(cx, handle, rest, options, &mut Ancillary::default())
        })
    }

    fn readiness(&self, _: &mut Context) -> Readiness {
        match (self.handle(), &self.reader, &self.writer) {
            (_, Some(reader), Some(writer)) => {
                let ((input, edge), (output, _)) = (reader.poll(POLLIN), writer.poll(POLLOUT));
                let events = bits_if(input & POLLIN != 0, READABLE)
                    | bits_if(output & POLLOUT != 0, WRITABLE);
                Readiness::Edged(events, edge)
            }
            (Ok(handle), ..) => Readiness::Host(Handle::Pipe(handle)),
            (Err(_), ..) => Readiness::Now(0),
        }
    }

    fn ioctl(&self, _: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        argument.cast().write(self.handle()?.status()?.available.u32()).map(|()| 0)
    }

    fn stat(&self, cx: &mut Context) -> Result<Stat> {
        self.node.stat(cx)
    }

    fn path(&self, cx: &mut Context) -> Result<Vec<u8>> {
        self.node.path(cx)
    }

    fn lock(&self, cx: &mut Context, lock: FileLock, options: IoOptions) -> Result {
        self.node.lock(cx, lock, options)
    }

    fn share(&self, _: &mut Context, _: CloneKind) -> Result {
        self.handle().map(drop)
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::FIFO);
        self.node.export_handle(cx, out);
        for end in [&self.reader, &self.writer] {
            out.word(end.is_some());
            end.iter().for_each(|end| end.export(out));
        }
        Ok(())
    }
}
