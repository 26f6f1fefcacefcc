//! `/dev/ptmx`: the side of a pseudo-terminal that stands for the keyboard and the screen.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    LOCK_EX, NOFLSH, O_ACCMODE, O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY, POLLHUP, POLLIN, POLLOUT,
};
use linux_raw_sys::ioctl::{FIONREAD, TIOCGPTN, TIOCGPTPEER, TIOCSPTLCK};
use seif_abi::file::{self, Stat};

use super::{MAX_TERMINALS, Settings, Side, Slave, discipline, names};
use crate::errno::{Errno, Result};
use crate::fs::{self, Description, Export, File, How, Readiness, Source, Target};
use crate::host;
use crate::io::{READABLE, WRITABLE, events_if, fifo};
use crate::num::Narrow;
use crate::user::Ptr;

const PATH: &[u8] = b"/dev/ptmx";

pub struct Master(pub(super) Side);

/// Whether some process holds the master of that number.
pub(super) fn exists(number: i32) -> bool {
    fifo::open(&names(number)[2], O_WRONLY).is_ok()
}

impl Master {
    /// Makes a new terminal. A lock on its settings reserves its number.
    pub fn open(flags: u32) -> Result<Rc<Description>> {
        for number in 0..MAX_TERMINALS {
            let [name, typed, shown] = names(number);
            // An earlier terminal may have left it.
            let _ = fifo::create_plain(&name);
            let settings = fifo::open(&name, O_RDWR)?;
            if host::call(file::LOCK, [settings.handle(), file::FLOCK, LOCK_EX.into()]).is_err() {
                continue;
            }
            Settings::initial().store(&settings)?;
            for name in [&typed, &shown] {
                fifo::remove(name);
                fifo::create(name)?;
            }
            let (input, output) = (fifo::open(&shown, O_RDONLY)?, fifo::open(&typed, O_RDWR)?);
            return Ok(Description::new(Self(Side { number, settings, input, output }), flags));
        }
        Err(Errno::ENOSPC)
    }

    /// Echoes typed bytes, and sends the signals among them.
    fn react(&self, settings: &Settings, bytes: &[u8]) {
        let echo = discipline::echo(settings, bytes);
        if !echo.is_empty()
            && let Ok(screen) = fifo::open(&names(self.0.number)[2], O_WRONLY)
        {
            // As on Linux, an echo that finds no room is lost.
            let _ = screen.write(Source::Runtime(&echo), How::NOW);
        }
        for signal in bytes.iter().filter_map(|&byte| discipline::signal(settings, byte)) {
            if !settings.has(NOFLSH) {
                self.0.discard_typed();
            }
            self.0.signal(signal);
        }
    }

    fn is_used(&self) -> bool {
        self.0.settings().is_ok_and(|settings| settings.used != 0)
    }
}

impl File for Master {
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        how.wait(|| {
            // Until a slave has been opened, the FIFO's lack of writers is not its end.
            if fifo::poll([&self.0.input])[0] & POLLIN == 0 && !self.is_used() {
                return Err(Errno::EAGAIN);
            }
            match self.0.input.receive(&mut into, How::NOW, 0)? {
                0 if into.len() > 0 => Err(Errno::EIO),
                count => Ok(count),
            }
        })
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        // A signal discards what was typed before it, but not what follows.
        let settings = self.0.settings()?;
        how.write_all(from, |rest| {
            let piece = rest.take(discipline::PIECE).bytes()?;
            let key = piece.iter().position(|&byte| discipline::signal(&settings, byte).is_some());
            let piece = &piece[..key.map_or(piece.len(), |at| at + 1)];
            self.0.output.write(Source::Runtime(&discipline::typed(&settings, piece)), how)?;
            self.react(&settings, piece);
            Ok(piece.len())
        })
    }

    fn readiness(&self) -> Readiness {
        let [input, output] = fifo::poll([&self.0.input, &self.0.output]);
        Readiness::Now(
            events_if(input & POLLIN != 0, READABLE)
                | events_if(output & POLLOUT != 0, WRITABLE)
                | events_if(input & POLLHUP != 0 && self.is_used(), POLLHUP),
        )
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        match request {
            FIONREAD => return self.0.input.control(request, argument),
            TIOCGPTPEER => {
                let flags = argument.address().u32();
                let slave = Slave::open(self.0.number, flags & (O_ACCMODE | O_NONBLOCK))?;
                return fs::install(slave, flags).map(|fd| fd as u64);
            }
            TIOCGPTN => argument.cast().write(self.0.number),
            TIOCSPTLCK => {
                let locked = argument.cast::<i32>().read()? != 0;
                self.0.change(|it| {
                    it.locked = locked.into();
                    Ok(())
                })
            }
            _ => self.0.control(request, argument),
        }
        .map(|()| 0)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(fs::find_static(PATH)?.stat())
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(PATH.into())
    }

    fn export(&self, out: &mut Export) -> Result {
        self.0.export(true, out)
    }
}
