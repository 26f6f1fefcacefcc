//! `/dev/pts/N`: the side of a pseudo-terminal that programs run on.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::general::{ICANON, POLLERR, POLLHUP, POLLIN, POLLOUT, VMIN, VTIME};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::Stat;
use seif_abi::process::NEEDS_READER;

use super::discipline::{self, MAX_LINE, PIECE};
use super::{TerminalFiles, TerminalSettings, shown, typed};
use crate::files::{exported, pseudo};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, IoOptions};
use crate::kernel::{Context, Kernel};
use crate::platform::host::Pid;
use crate::platform::{Errno, Narrow, Result, SECOND, Sink, Source, UserPtr, bits_if, clock};
use crate::sched::CloneKind;

pub struct Slave(pub TerminalFiles);

impl Slave {
    pub fn open(number: i32, flags: u32) -> Result<Arc<Description>> {
        let shown = shown(number).open(true, NEEDS_READER, &[]).or(Err(Errno::EIO))?;
        let files = TerminalFiles { number, typed: typed(number).open(false, 0, &[])?, shown };
        files.change(|it| {
            it.used = 1;
            if it.locked == 0 { Ok(()) } else { Err(Errno::EIO) }
        })?;
        Ok(Description::new(Self(files), flags))
    }

    pub fn number(&self) -> i32 {
        self.0.number
    }

    /// Makes it the caller's controlling terminal, if the caller leads a session and it is free.
    pub fn claim_if_free(&self, kernel: &Kernel) {
        if self.0.settings().is_ok_and(|settings| settings.session == Pid(0)) {
            let _ = self.0.claim(kernel);
        }
    }

    /// What a read of `room` bytes would give, and how much of the pipe that uses up. Nothing at
    /// all means that the master is gone.
    fn peek(&self, settings: &TerminalSettings, room: usize) -> Result<(Vec<u8>, usize)> {
        // This has the host tell of further bytes, which a look that finds some would not.
        let is_hung_up = self.0.typed.poll(POLLIN).0 & POLLHUP != 0;
        let mut waiting = vec![0; MAX_LINE];
        let count =
            self.0.typed.handle().read(Sink::Runtime(&mut waiting), true).call()?[0].usize();
        waiting.truncate(count);
        if settings.has(ICANON) {
            let at_the_end = is_hung_up.then(Default::default);
            return discipline::line(settings, &waiting, room).or(at_the_end).ok_or(Errno::EAGAIN);
        }
        let used = count.min(room);
        waiting.truncate(used);
        Ok((waiting, used))
    }
}

impl File for Slave {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let settings = self.0.settings()?;
        let is_timed = !settings.has(ICANON) && settings.character(VMIN) == 0;
        let limit = clock::after(u64::from(settings.character(VTIME)) * SECOND / 10);
        let deadline = options.deadline.map(|never| if is_timed { limit } else { never });
        let (options, room) = (IoOptions { deadline, ..options }, into.len());
        if room == 0 {
            return Ok(0);
        }
        match options.wait(cx, |_| self.peek(&self.0.settings()?, room)) {
            Err(Errno::EAGAIN) if is_timed && options.may_wait() => Ok(0),
            Err(errno) => Err(errno),
            Ok((bytes, used)) => {
                let count = into.fill(&bytes)?;
                if used > 0 {
                    self.0.typed.handle().read(Sink::Runtime(&mut vec![0; used]), false).run()?;
                }
                Ok(count)
            }
        }
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        let settings = self.0.settings()?;
        options.write_all(from, |rest| {
            let piece = rest.take(PIECE).bytes()?;
            let bytes = discipline::shown(&settings, &piece);
            let written = options.call(cx, self.0.shown.handle().write(Source::Runtime(&bytes)));
            written.map(|_| piece.len()).map_err(|errno| errno.replace(Errno::EPIPE, Errno::EIO))
        })
    }

    fn readiness(&self, _: &mut Context) -> Readiness {
        let readable = self.0.settings().and_then(|it| self.peek(&it, 1)).is_ok();
        let (output, _) = self.0.shown.poll(POLLOUT);
        Readiness::Now(
            bits_if(readable, READABLE)
                | bits_if(output & POLLOUT != 0, WRITABLE)
                | bits_if(output & POLLERR != 0, POLLHUP | POLLERR),
        )
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request == FIONREAD {
            let available = self.peek(&self.0.settings()?, MAX_LINE).map_or(0, |it| it.0.len());
            return argument.cast().write(available.u32()).map(|()| 0);
        }
        self.0.ioctl(cx, request, argument).map(|()| 0)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        Ok(pseudo::pty_node(self.0.number).stat())
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(pseudo::pty_node(self.0.number).path)
    }

    fn share(&self, _: &mut Context, _: CloneKind) -> Result {
        self.0.renew();
        Ok(())
    }

    fn export(&self, _: &mut Context, out: &mut Export) -> Result {
        out.word(exported::PTY_SLAVE);
        self.0.export(out);
        Ok(())
    }
}
