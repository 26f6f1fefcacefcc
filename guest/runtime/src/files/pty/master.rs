//! `/dev/ptmx`: the side of a pseudo-terminal that stands for the keyboard and the screen.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{NOFLSH, O_ACCMODE, O_NONBLOCK, POLLHUP, POLLIN, POLLOUT};
use linux_raw_sys::ioctl::{FIONREAD, TIOCGPTN, TIOCGPTPEER, TIOCSPTLCK};
use seif_abi::file::Stat;
use seif_abi::process::EXCLUSIVE;
use zerocopy::IntoBytes;

use super::{MAX_TERMINALS, Slave, TerminalFiles, TerminalSettings, discipline, shown, typed};
use crate::files::{exported, pseudo};
use crate::kernel::Context;
use crate::kernel::file::named::NamedEnd;
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, Import, IoOptions};
use crate::platform::{Errno, Narrow, Result, Sink, Source, UserPtr, bits_if};
use crate::sched::CloneKind;

const PATH: &[u8] = b"/dev/ptmx";

/// The second is the end that writes what is typed.
pub struct Master(TerminalFiles, NamedEnd);

impl Master {
    /// Makes a new terminal.
    pub fn open(flags: u32) -> Result<Arc<Description>> {
        for number in 0..MAX_TERMINALS {
            let name = typed(number);
            let typed = match name.open(false, EXCLUSIVE, TerminalSettings::initial().as_bytes()) {
                Err(Errno::EADDRINUSE) => continue,
                result => result?,
            };
            let files =
                TerminalFiles { number, typed, shown: shown(number).open(false, EXCLUSIVE, &[])? };
            return Ok(Description::new(Self(files, name.open(true, 0, &[])?), flags));
        }
        Err(Errno::ENOSPC)
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self(TerminalFiles::import(input)?, NamedEnd::import(input)?))
    }

    /// Echoes typed bytes, and sends the signals among them.
    fn echo_and_signal(&self, settings: &TerminalSettings, bytes: &[u8]) {
        let echo = discipline::echo(settings, bytes);
        if !echo.is_empty()
            && let Ok((screen, _)) = self.0.shown.name().reach()
        {
            // As on Linux, an echo that finds no room is lost.
            screen.write(Source::Runtime(&echo)).send();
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
            // Until a slave has been opened, the pipe's lack of writers is not its end.
            if self.0.shown.poll(POLLIN).0 & POLLIN == 0 && !self.has_had_slave() {
                return Err(Errno::EAGAIN);
            }
            match self.0.shown.handle().read(into.reborrow(), false).call()?[0].usize() {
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
            options.call(
                cx,
                self.1.handle().write(Source::Runtime(&discipline::typed(&settings, piece))),
            )?;
            self.echo_and_signal(&settings, piece);
            Ok(piece.len())
        })
    }

    fn readiness(&self, _: &mut Context) -> Readiness {
        let ((input, edge), (output, _)) = (self.0.shown.poll(POLLIN), self.1.poll(POLLOUT));
        Readiness::Edged(
            bits_if(input & POLLIN != 0, READABLE)
                | bits_if(output & POLLOUT != 0, WRITABLE)
                | bits_if(input & POLLHUP != 0 && self.has_had_slave(), POLLHUP),
            edge,
        )
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        match request {
            FIONREAD => argument.cast().write(self.0.shown.handle().status()?.available.u32()),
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

    fn share(&self, _: &mut Context, _: CloneKind) -> Result {
        self.0.renew();
        self.1.handle();
        Ok(())
    }

    fn export(&self, _: &mut Context, out: &mut Export) -> Result {
        out.word(exported::PTY_MASTER);
        self.0.export(out);
        self.1.export(out);
        Ok(())
    }
}
