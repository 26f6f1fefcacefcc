//! `/dev/pts/N`: the side of a pseudo-terminal that programs run on.

use alloc::rc::Rc;
use alloc::vec::Vec;
use alloc::{format, vec};

use linux_raw_sys::general::{
    ICANON, O_RDONLY, O_RDWR, O_WRONLY, POLLERR, POLLHUP, POLLOUT, VMIN, VTIME,
};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::{self, Stat};

use super::discipline::{self, MAX_LINE, PIECE};
use super::{Settings, Side, names};
use crate::errno::{Errno, Result};
use crate::fs::{self, Description, Export, File, How, Readiness, Source, Target};
use crate::io::{READABLE, WRITABLE, events_if, fifo};
use crate::num::Narrow;
use crate::time::{self, SECOND};
use crate::user::Ptr;

pub struct Slave(pub(super) Side);

impl Slave {
    pub fn open(number: i32, flags: u32) -> Result<Rc<Description>> {
        let [name, typed, shown] = names(number);
        let settings = fifo::open(&name, O_RDWR)?;
        let output = fifo::open(&shown, O_WRONLY).map_err(|_| Errno::EIO)?;
        let side = Side { number, settings, input: fifo::open(&typed, O_RDONLY)?, output };
        side.change(|it| {
            it.used = 1;
            if it.locked == 0 { Ok(()) } else { Err(Errno::EIO) }
        })?;
        Ok(Description::new(Self(side), flags))
    }

    pub fn number(&self) -> i32 {
        self.0.number
    }

    /// Makes it the caller's controlling terminal, if the caller leads a session and it is free.
    pub fn claim_if_free(&self) {
        if self.0.settings().is_ok_and(|settings| settings.session == 0) {
            let _ = self.0.claim();
        }
    }

    /// What a read of `room` bytes would give, and how much of the FIFO that uses up. Nothing at
    /// all means that the master is gone.
    fn next(&self, settings: &Settings, room: usize) -> Result<(Vec<u8>, usize)> {
        // This has the host tell of further bytes, which a look that finds some would not.
        let is_hung_up = fifo::poll([&self.0.input])[0] & POLLHUP != 0;
        let mut waiting = vec![0; MAX_LINE];
        let count =
            self.0.input.receive(&mut Target::Runtime(&mut waiting), How::NOW, file::PEEK)?;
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
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        let settings = self.0.settings()?;
        let is_timed = !settings.has(ICANON) && settings.character(VMIN) == 0;
        let limit = time::after(u64::from(settings.character(VTIME)) * SECOND / 10);
        let deadline = how.deadline.map(|never| if is_timed { limit } else { never });
        if into.len() == 0 {
            return Ok(0);
        }
        let room = into.len();
        match (How { deadline, ..how }).wait(|| self.next(&self.0.settings()?, room)) {
            Err(Errno::EAGAIN) if is_timed && deadline.is_some() => Ok(0),
            Err(errno) => Err(errno),
            Ok((bytes, used)) => {
                let count = into.fill(&bytes)?;
                if used > 0 {
                    self.0.input.read(Target::Runtime(&mut vec![0; used]), How::NOW)?;
                }
                Ok(count)
            }
        }
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        let settings = self.0.settings()?;
        how.write_all(from, |rest| {
            let piece = rest.take(PIECE).bytes()?;
            match self.0.output.write(Source::Runtime(&discipline::shown(&settings, &piece)), how) {
                Err(Errno::EPIPE) => Err(Errno::EIO),
                result => result.map(|_| piece.len()),
            }
        })
    }

    fn readiness(&self) -> Readiness {
        let readable = self.0.settings().and_then(|it| self.next(&it, 1)).is_ok();
        let [output] = fifo::poll([&self.0.output]);
        Readiness::Now(
            events_if(readable, READABLE)
                | events_if(output & POLLOUT != 0, WRITABLE)
                | events_if(output & POLLERR != 0, POLLHUP | POLLERR),
        )
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        if request == FIONREAD {
            let available = self.next(&self.0.settings()?, MAX_LINE).map_or(0, |it| it.0.len());
            return argument.cast().write((available as u64).u32()).map(|()| 0);
        }
        self.0.control(request, argument).map(|()| 0)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(fs::pty_stat(self.0.number))
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(format!("/dev/pts/{}", self.0.number).into())
    }

    fn export(&self, out: &mut Export) -> Result {
        self.0.export(false, out)
    }
}
