//! Layer 4: the kinds of file, and the paths that lead to them.
//!
//! Each kind implements [`File`]. One that keeps state for the whole task, and not for one open
//! file, keeps it among the kernel's extensions.

mod dev_seif;
pub mod epoll;
pub mod eventfd;
mod host_file;
pub mod mqueue;
pub mod notify;
pub mod path;
pub mod pidfd;
pub mod pipe;
mod pseudo;
mod pty;
mod record;
pub mod signalfd;
pub mod socket;
pub mod timerfd;
mod tty;

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::O_PATH;

use self::dev_seif::DevSeif;
use self::epoll::Epoll;
use self::eventfd::EventFd;
pub use self::host_file::HostFile;
use self::mqueue::MessageQueue;
use self::path::Lookup;
use self::pidfd::PidFd;
use self::pipe::{ChannelEnd, Fifo, Pipe};
use self::pty::{Master, Slave, TerminalFiles};
use self::signalfd::SignalFd;
use self::socket::Socket;
use self::timerfd::TimerFd;
use crate::kernel::file::{Description, Executable, Export, Fd, File, FileKinds, Import};
use crate::kernel::{Context, Kernel};
use crate::platform::Result;
use crate::platform::host::{FileHandle, Handle};
use crate::sched::CloneKind;

/// The word with which each kind starts its [`File::export`].
mod exported {
    pub const BY_PATH: u64 = crate::kernel::file::Export::BY_PATH;
    pub const HOST_FILE: u64 = 1;
    pub const PIPE: u64 = 2;
    pub const SOCKET: u64 = 3;
    pub const DEV_SEIF: u64 = 4;
    pub const PTY_MASTER: u64 = 5;
    pub const PTY_SLAVE: u64 = 6;
    pub const FIFO: u64 = 7;
    pub const EVENT_FD: u64 = 8;
    pub const TIMER_FD: u64 = 9;
    pub const EPOLL: u64 = 10;
    pub const SIGNAL_FD: u64 = 11;
    pub const PID_FD: u64 = 12;
    pub const MESSAGE_QUEUE: u64 = 13;
}

/// This layer, as the kernel sees it.
pub struct AllKinds;

impl FileKinds for AllKinds {
    fn root(&self) -> Arc<Description> {
        Description::new(HostFile::inherited(FileHandle::ROOT, None), O_PATH)
    }

    fn open(&self, cx: &mut Context, path: &[u8], flags: u32) -> Result<Arc<Description>> {
        Lookup::new(cx, Fd::CWD, path.into(), 0)?.open(cx, flags, 0)
    }

    fn open_executable(
        &self,
        cx: &mut Context,
        folder: Fd,
        path: &[u8],
        flags: u32,
    ) -> Result<Executable> {
        path::open_executable(cx, folder, path, flags)
    }

    fn adopt(&self, cx: &mut Context, handle: Handle, flags: u32) -> Arc<Description> {
        match handle {
            Handle::File(handle) => Description::new(HostFile::inherited(handle, None), flags),
            Handle::Pipe(handle) => Description::new(Pipe(ChannelEnd::adopt(cx, handle)), flags),
        }
    }

    fn import(
        &self,
        cx: &mut Context,
        input: &mut Import<'_>,
        flags: u32,
    ) -> Option<Arc<Description>> {
        let description = match input.word()? {
            exported::BY_PATH => {
                let path = input.bytes()?;
                let reopened = path.starts_with(b"/").then(|| pseudo::reopen(cx, path, flags).ok());
                reopened.flatten().unwrap_or_else(|| Description::new(LostFile(path.into()), flags))
            }
            exported::MESSAGE_QUEUE => Description::new(MessageQueue::import(cx, input)?, flags),
            exported::HOST_FILE => Description::new(HostFile::import(input)?, flags),
            exported::PIPE => Description::new(Pipe(ChannelEnd::import(cx, input)?), flags),
            exported::SOCKET => Description::new(Socket::import(cx, input)?, flags),
            exported::DEV_SEIF if !input.was_sent() => {
                Description::new(DevSeif::import(input, flags)?, flags)
            }
            exported::PTY_MASTER => Description::new(Master::import(input)?, flags),
            exported::PTY_SLAVE => Description::new(Slave(TerminalFiles::import(input)?), flags),
            exported::FIFO => Description::new(Fifo::import(input)?, flags),
            exported::EVENT_FD => Description::new(EventFd::import(input)?, flags),
            exported::TIMER_FD => Description::new(TimerFd::import(input)?, flags),
            exported::EPOLL => Description::new(Epoll::import(input)?, flags),
            exported::SIGNAL_FD => Description::new(SignalFd::import(input)?, flags),
            exported::PID_FD => Description::new(PidFd::import(input)?, flags),
            _ => return None,
        };
        // What is written to this one acts with the writer's privilege, so it must not come as a gift.
        Some(description).filter(|it| !input.was_sent() || it.downcast::<DevSeif>().is_none())
    }

    fn lost(&self) -> Arc<Description> {
        Description::new(LostFile(b"anon_inode:[lost]".into()), O_PATH)
    }

    fn before_sleep(&self, kernel: &mut Kernel) {
        pipe::ring::before_sleep(kernel);
    }

    fn next_deadline(&self, kernel: &Kernel) -> u64 {
        notify::next_look(kernel)
    }

    fn expire(&self, kernel: &mut Kernel) {
        notify::signal_changes(kernel);
    }

    fn share_state(&self, cx: &mut Context, child: CloneKind) {
        dev_seif::share_one_way(cx, child);
    }

    fn export_state(&self, cx: &mut Context, out: &mut Export) {
        dev_seif::export_one_way(cx, out);
    }

    fn import_state(&self, cx: &mut Context, input: &mut Import<'_>) -> Option<()> {
        dev_seif::import_one_way(cx, input)
    }
}

/// What lived in the parent's guest alone, such as an `inotify`. It keeps its descriptor and its
/// path, and can do nothing.
struct LostFile(Vec<u8>);

impl File for LostFile {
    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(self.0.clone())
    }
}
