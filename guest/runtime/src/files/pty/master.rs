//! `/dev/ptmx`: the side of a pseudo-terminal that stands for the keyboard and the screen.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    LOCK_EX, NOFLSH, O_ACCMODE, O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY, POLLHUP, POLLIN, POLLOUT,
};
use linux_raw_sys::ioctl::{FIONREAD, TIOCGPTN, TIOCGPTPEER, TIOCSPTLCK};
use seif_abi::file::Stat;

use super::{FileNames, MAX_TERMINALS, Slave, TerminalFiles, TerminalSettings, discipline};
use crate::files::{exported, pseudo};
use crate::kernel::Context;
use crate::kernel::file::hidden::{self, HiddenFile};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, IoOptions};
use crate::platform::host::file::FileLock;
use crate::platform::{Errno, Narrow, Result, Sink, Source, UserPtr, bits_if};

const PATH: &[u8] = b"/dev/ptmx";

pub struct Master(pub TerminalFiles);

impl Master {
    /// Makes a new terminal. A lock on its settings reserves its number.
    pub fn open(flags: u32) -> Result<Arc<Description>> {
        for number in 0..MAX_TERMINALS {
            let names = FileNames::of(number);
            // An earlier terminal may have left it.
            let _ = hidden::create_regular(&names.settings);
            let settings = HiddenFile::open(&names.settings, O_RDWR)?;
            if settings.handle().lock(FileLock::Whole(LOCK_EX)).run().is_err() {
                continue;
            }
            TerminalSettings::initial().store(&settings)?;
            for name in [&names.typed, &names.shown] {
                hidden::remove(name);
                hidden::create_fifo(name)?;
            }
            let input = HiddenFile::open(&names.shown, O_RDONLY)?;
            let output = HiddenFile::open(&names.typed, O_RDWR)?;
            let files = TerminalFiles { number, settings, input, output };
            return Ok(Description::new(Self(files), flags));
        }
        Err(Errno::ENOSPC)
    }

    /// Echoes typed bytes, and sends the signals among them.
    fn echo_and_signal(&self, settings: &TerminalSettings, bytes: &[u8]) {
        let echo = discipline::echo(settings, bytes);
        if !echo.is_empty()
            && let Ok(screen) = HiddenFile::open(&FileNames::of(self.0.number).shown, O_WRONLY)
        {
            // As on Linux, an echo that finds no room is lost.
            let _ = screen.write(Source::Runtime(&echo));
        }
        for signal in bytes.iter().filter_map(|&byte| discipline::signal(settings, byte)) {
            if !settings.has(NOFLSH) {
                self.0.discard_typed();
            }
            self.0.signal(signal);
        }
    }

    fn has_had_slave(&self) -> bool {
        self.0.settings().is_ok_and(|settings| settings.used != 0)
    }
}

impl File for Master {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        options.wait(cx, |_| {
            // Until a slave has been opened, the FIFO's lack of writers is not its end.
            if hidden::poll([&self.0.input])[0] & POLLIN == 0 && !self.has_had_slave() {
                return Err(Errno::EAGAIN);
            }
            match self.0.input.read(into.reborrow(), false)? {
                0 if into.len() > 0 => Err(Errno::EIO),
                count => Ok(count),
            }
        })
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        // A signal discards what was typed before it, but not what follows.
        let settings = self.0.settings()?;
        options.write_all(from, |rest| {
            let piece = rest.take(discipline::PIECE).bytes()?;
            let key = piece.iter().position(|&byte| discipline::signal(&settings, byte).is_some());
            let piece = &piece[..key.map_or(piece.len(), |at| at + 1)];
            self.0.output.write_record(cx, &discipline::typed(&settings, piece), options)?;
            self.echo_and_signal(&settings, piece);
            Ok(piece.len())
        })
    }

    fn readiness(&self, _: &mut Context) -> Readiness {
        let [input, output] = hidden::poll([&self.0.input, &self.0.output]);
        Readiness::Now(
            bits_if(input & POLLIN != 0, READABLE)
                | bits_if(output & POLLOUT != 0, WRITABLE)
                | bits_if(input & POLLHUP != 0 && self.has_had_slave(), POLLHUP),
        )
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        match request {
            FIONREAD => self.0.input.handle().ioctl(request, argument),
            TIOCGPTPEER => {
                let flags = argument.address().u32();
                let slave = Slave::open(self.0.number, flags & (O_ACCMODE | O_NONBLOCK))?;
                return cx.install(slave, flags).map(|fd| fd.0.cast_unsigned().into());
            }
            TIOCGPTN => argument.cast().write(self.0.number),
            TIOCSPTLCK => {
                let locked = argument.cast::<i32>().read()? != 0;
                self.0.change(|it| {
                    it.locked = locked.into();
                    Ok(())
                })
            }
            _ => self.0.ioctl(cx, request, argument),
        }
        .map(|()| 0)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        pseudo::stat_of(PATH)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(PATH.into())
    }

    fn export(&self, _: &mut Context, out: &mut Export) -> Result {
        out.word(exported::PTY_MASTER);
        self.0.export(out);
        Ok(())
    }
}
