//! Pseudo-terminals. They never touch the host's terminal.
//!
//! One is three files that the runtime keeps in `/dev/shm`: a FIFO for what the master types, a
//! FIFO for what the slave shows, and the [`Settings`]. No other state is kept, so any number of
//! processes can hold either side.

mod discipline;
mod master;
mod settings;
mod slave;

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_RDONLY, SIGWINCH};
use linux_raw_sys::ioctl::*;
use seif_abi::boot::Reader;
use seif_abi::process::SIGNAL;

pub use self::master::Master;
use self::settings::Settings;
pub use self::slave::Slave;
use crate::errno::{Errno, Result};
use crate::fs::{Description, Export, File, HostFile, How, Tag, Target};
use crate::io::fifo;
use crate::num::{Narrow, word};
use crate::process::{self, identity};
use crate::thread;
use crate::user::Ptr;

/// The most that a family of processes has at once.
const MAX_TERMINALS: i32 = 256;
/// The speed that `termios2` reports.
const BAUD: u32 = 38_400;

/// What both sides hold.
struct Side {
    number: i32,
    settings: HostFile,
    input: HostFile,
    output: HostFile,
}

/// The names of a terminal's settings, of what is typed at it and of what it shows.
fn names(number: i32) -> [String; 3] {
    ["settings", "typed", "shown"].map(|part| format!("pty-{number}-{part}"))
}

/// The numbers in `/dev/pts`.
pub fn numbers() -> Vec<i32> {
    let has_been_used = |&number: &i32| fifo::open(&names(number)[0], O_RDONLY).is_ok();
    let used = (0..MAX_TERMINALS).take_while(has_been_used);
    used.filter(|&number| master::exists(number)).collect()
}

pub fn import(input: &mut Reader<'_>, flags: u32) -> Option<Rc<Description>> {
    let (is_master, number) = (input.word()? != 0, input.word()?.i32());
    let mut file = || input.word().and_then(|_| HostFile::import(input));
    let side = Side { number, settings: file()?, input: file()?, output: file()? };
    let description = if is_master {
        Description::new(Master(side), flags)
    } else {
        Description::new(Slave(side), flags)
    };
    Some(description)
}

impl Side {
    fn export(&self, is_master: bool, out: &mut Export) -> Result {
        for word in [Tag::PTY, is_master.into(), word(self.number)] {
            out.record.word(word);
        }
        [&self.settings, &self.input, &self.output].iter().try_for_each(|file| file.export(out))
    }

    fn settings(&self) -> Result<Settings> {
        Settings::load(&self.settings)
    }

    fn change(&self, change: impl FnOnce(&mut Settings) -> Result) -> Result {
        let mut settings = self.settings()?;
        change(&mut settings)?;
        settings.store(&self.settings)
    }

    /// Sends a signal to the foreground process group, if there is one.
    fn signal(&self, signal: u32) {
        if let Ok(Settings { foreground: group @ 2.., .. }) = self.settings() {
            let _ = process::call(SIGNAL, [word(-group), signal.into()]);
        }
    }

    /// Makes it the controlling terminal of the caller, who must lead a session.
    fn claim(&self) -> Result {
        let (session, group) = (identity::getsid(0)?, identity::getpgrp()?);
        self.change(|it| {
            let is_taken =
                ![0, session].contains(&it.session) && identity::getsid(it.session).is_ok();
            if session != process::pid() || is_taken {
                return Err(Errno::EPERM);
            }
            (it.session, it.foreground) = (session, group);
            Ok(())
        })
    }

    /// Drops what has been typed and not read.
    fn discard_typed(&self) {
        if let Ok(typed) = fifo::open(&names(self.number)[1], O_RDONLY) {
            while let Ok(1..) = typed.read(Target::Runtime(&mut [0; 4096]), How::NOW) {}
        }
    }

    /// Has readers look again, since the mode decides what they may take.
    fn rouse(&self) {
        drop(fifo::open(&names(self.number)[1], O_RDONLY));
        thread::wake();
    }

    /// The requests of `ioctl` that both sides answer.
    fn control(&self, request: u32, argument: Ptr) -> Result {
        match request {
            TCGETS => argument.write_slice(self.settings()?.modes()),
            TCGETS2 => {
                let settings = self.settings()?;
                argument.write_slice(settings.modes())?;
                argument.add(settings.modes().len()).cast().write([BAUD; 2])
            }
            TCSETS | TCSETSW | TCSETSF | TCSETS2 | TCSETSW2 | TCSETSF2 => {
                if matches!(request, TCSETSF | TCSETSF2) {
                    self.discard_typed();
                }
                self.change(|it| argument.read_slice(it.modes_mut())).map(|()| self.rouse())
            }
            TCFLSH if argument.address() > 2 => Err(Errno::EINVAL),
            // Output is never held back, so only input is there to drop.
            TCFLSH => {
                if argument.address() != 1 {
                    self.discard_typed();
                }
                Ok(())
            }
            TCSBRK | TCSBRKP => Ok(()),
            TIOCGWINSZ => argument.write_slice(&self.settings()?.size),
            TIOCSWINSZ => {
                let old = self.settings()?.size;
                self.change(|it| argument.read_slice(&mut it.size))?;
                if self.settings()?.size != old {
                    self.signal(SIGWINCH);
                }
                Ok(())
            }
            TIOCSCTTY => self.claim(),
            TIOCGPGRP => argument.cast().write(self.settings()?.foreground),
            TIOCSPGRP => self.change(|it| {
                it.foreground = Some(argument.cast().read()?)
                    .filter(|&group| group > 0)
                    .ok_or(Errno::EINVAL)?;
                (it.session == identity::getsid(0)?).then_some(()).ok_or(Errno::ENOTTY)
            }),
            TIOCGSID => match self.settings()?.session {
                0 => Err(Errno::ENOTTY),
                session => argument.cast().write(session),
            },
            _ => Err(Errno::ENOTTY),
        }
    }
}
