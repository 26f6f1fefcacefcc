//! Pseudo-terminals. They never touch the host's terminal.
//!
//! One is three hidden files in `/dev/shm`: a FIFO for what the master types, a FIFO for what the
//! slave shows, and the [`TerminalSettings`]. No other state is kept, so any number of processes
//! can hold either side.

mod discipline;
mod master;
mod settings;
mod slave;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_RDONLY, O_WRONLY, SIGWINCH};
use linux_raw_sys::ioctl::*;
use seif_abi::boot::Reader;

pub use self::master::Master;
use self::settings::TerminalSettings;
pub use self::slave::Slave;
use super::tty;
use crate::kernel::Kernel;
use crate::kernel::file::Export;
use crate::kernel::file::hidden::HiddenFile;
use crate::kernel::process::identity;
use crate::platform::host::process::Identity;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Narrow, Result, Sink, UserPtr};

/// The most that a family of processes has at once.
const MAX_TERMINALS: i32 = 256;

/// The names of a terminal's three files.
struct FileNames {
    settings: String,
    typed: String,
    shown: String,
}

impl FileNames {
    fn of(number: i32) -> Self {
        let name = |part| format!("pty-{number}-{part}");
        Self { settings: name("settings"), typed: name("typed"), shown: name("shown") }
    }
}

/// The numbers in `/dev/pts`.
pub fn numbers() -> Vec<i32> {
    let has_been_used =
        |&number: &i32| HiddenFile::open(&FileNames::of(number).settings, O_RDONLY).is_ok();
    let has_master =
        |&number: &i32| HiddenFile::open(&FileNames::of(number).shown, O_WRONLY).is_ok();
    (0..MAX_TERMINALS).take_while(has_been_used).filter(has_master).collect()
}

/// What each side of a terminal holds open.
pub struct TerminalFiles {
    number: i32,
    settings: HiddenFile,
    input: HiddenFile,
    output: HiddenFile,
}

impl TerminalFiles {
    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        let number = input.word()?.i32();
        let mut file = || HiddenFile::import(input);
        Some(Self { number, settings: file()?, input: file()?, output: file()? })
    }

    fn export(&self, out: &mut Export) {
        out.word(self.number.cast_unsigned());
        [&self.settings, &self.input, &self.output].iter().for_each(|file| file.export(out));
    }

    fn settings(&self) -> Result<TerminalSettings> {
        TerminalSettings::load(&self.settings)
    }

    fn change(&self, change: impl FnOnce(&mut TerminalSettings) -> Result) -> Result {
        let mut settings = self.settings()?;
        change(&mut settings)?;
        settings.store(&self.settings)
    }

    /// Sends a signal to the foreground process group, if there is one.
    fn signal(&self, signal: u32) {
        if let Ok(TerminalSettings { foreground: group @ Pid(2..), .. }) = self.settings() {
            let _ = host::process::signal(group.whole_group(), signal);
        }
    }

    /// Makes it the controlling terminal of the caller, who must lead a session.
    fn claim(&self, kernel: &Kernel) -> Result {
        let Identity { session, group, .. } = identity::of(kernel, Pid::CALLER)?;
        self.change(|it| {
            let is_taken = ![Pid(0), session].contains(&it.session)
                && identity::of(kernel, it.session).is_ok();
            if session != kernel.process().pid() || is_taken {
                return Err(Errno::EPERM);
            }
            (it.session, it.foreground) = (session, group);
            Ok(())
        })
    }

    /// Drops what has been typed and not read.
    fn discard_typed(&self) {
        if let Ok(typed) = HiddenFile::open(&FileNames::of(self.number).typed, O_RDONLY) {
            while let Ok(1..) = typed.read(Sink::Runtime(&mut [0; 4096]), false) {}
        }
    }

    /// Has readers look again, since the mode decides what they may take.
    fn wake_readers(&self, kernel: &mut Kernel) {
        drop(HiddenFile::open(&FileNames::of(self.number).typed, O_RDONLY));
        kernel.scheduler.wake_pollers();
    }

    /// The requests of `ioctl` that both sides answer.
    fn ioctl(&self, kernel: &mut Kernel, request: u32, argument: UserPtr) -> Result {
        match request {
            TCGETS => argument.write_slice(self.settings()?.modes()),
            TCGETS2 => {
                argument.write_slice(self.settings()?.modes())?;
                tty::write_speeds(argument)
            }
            TCSETS | TCSETSW | TCSETSF | TCSETS2 | TCSETSW2 | TCSETSF2 => {
                if matches!(request, TCSETSF | TCSETSF2) {
                    self.discard_typed();
                }
                self.change(|it| argument.read_slice(it.modes_mut()))?;
                self.wake_readers(kernel);
                Ok(())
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
            TIOCSCTTY => self.claim(kernel),
            TIOCGPGRP => argument.cast().write(self.settings()?.foreground),
            TIOCSPGRP => self.change(|it| {
                it.foreground = tty::read_group(argument)?;
                let is_controlling = it.session == identity::of(kernel, Pid::CALLER)?.session;
                is_controlling.then_some(()).ok_or(Errno::ENOTTY)
            }),
            TIOCGSID => match self.settings()?.session {
                Pid(0) => Err(Errno::ENOTTY),
                session => argument.cast().write(session),
            },
            _ => Err(Errno::ENOTTY),
        }
    }
}
