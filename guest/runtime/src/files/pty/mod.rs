//! Pseudo-terminals. They never touch the host's terminal.
//!
//! One is two pipes with names: for what the master types, and for what the slave shows. The first
//! has the [`TerminalSettings`] as its record. No other state is kept, so any number of processes can
//! hold either side.

mod discipline;
mod master;
mod settings;
mod slave;

use alloc::format;
use alloc::vec::Vec;

use linux_raw_sys::general::SIGWINCH;
use linux_raw_sys::ioctl::*;
use seif_abi::process::{NEEDS_READER, style};
use zerocopy::IntoBytes;

pub use self::master::Master;
use self::settings::TerminalSettings;
pub use self::slave::Slave;
use super::tty;
use crate::kernel::Kernel;
use crate::kernel::file::named::{NamedEnd, PipeName};
use crate::kernel::file::{Export, Import};
use crate::kernel::process::identity;
use crate::platform::host::process::Identity;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Narrow, Result, Sink, UserPtr};

/// The most that a family of processes has at once.
const MAX_TERMINALS: i32 = 256;

/// The name of the pipe for what is typed.
fn typed(number: i32) -> PipeName {
    PipeName::new(style::PIPE, format!("typed {number}"))
}

/// The name of the pipe for what is shown.
fn shown(number: i32) -> PipeName {
    PipeName::new(style::PIPE, format!("shown {number}"))
}

/// Whether a number is in `/dev/pts`.
pub fn exists(number: i32) -> bool {
    host::pipe::open(&shown(number).bytes, style::PIPE, false, NEEDS_READER, &[]).is_ok()
}

/// Those that are.
pub fn numbers() -> Vec<i32> {
    (0..MAX_TERMINALS).filter(|&number| exists(number)).collect()
}

/// What each side of a terminal holds open.
pub struct TerminalFiles {
    number: i32,
    /// The end that reads what is typed. It reserves the number.
    typed: NamedEnd,
    /// The master reads this one, and the slave writes it.
    shown: NamedEnd,
}

impl TerminalFiles {
    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let number = input.word()?.i32();
        Some(Self { number, typed: NamedEnd::import(input)?, shown: NamedEnd::import(input)? })
    }

    fn export(&self, out: &mut Export) {
        out.word(self.number.cast_unsigned());
        self.typed.export(out);
        self.shown.export(out);
    }

    /// Has both pipes follow a rise.
    fn renew(&self) {
        self.typed.handle();
        self.shown.handle();
    }

    fn settings(&self) -> Result<TerminalSettings> {
        Ok(TerminalSettings::parse(&self.typed.handle().load(false)?.bytes))
    }

    /// That also has readers look again, since the mode decides what they may take.
    fn change(&self, mut change: impl FnMut(&mut TerminalSettings) -> Result) -> Result {
        loop {
            let record = self.typed.handle().load(false)?;
            let mut settings = TerminalSettings::parse(&record.bytes);
            change(&mut settings)?;
            match self.typed.handle().store(settings.as_bytes(), record.version) {
                Err(Errno::EBUSY) => {}
                result => return result,
            }
        }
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
        let typed = self.typed.handle();
        while typed.read(Sink::Runtime(&mut [0; 4096]), false).call().is_ok_and(|it| it[0] > 0) {}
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
                self.change(|it| argument.read_slice(it.modes_mut()))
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
