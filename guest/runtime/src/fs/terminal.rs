//! The terminal. The host applies its settings, after filtering them. The foreground process group
//! is only remembered: the keyboard's signals go to `seif`, not to a group.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::termios;
use linux_raw_sys::ioctl::{
    TCFLSH, TCGETS, TCGETS2, TCSBRK, TCSETS, TCSETS2, TCSETSF, TCSETSF2, TCSETSW, TCSETSW2,
    TIOCGPGRP, TIOCGSID, TIOCGWINSZ, TIOCSPGRP,
};
use seif_abi::file::{self, Stat, traits};
use seif_abi::process::IDENTITY;

use super::{Description, File, HostFile, How, Readiness, Source, Target, get, tree};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::num::Narrow;
use crate::pty::Slave;
use crate::user::Ptr;
use crate::{host, process};

/// The speed that `termios2` reports.
const BAUD: u32 = 38_400;

/// What `TIOCSPGRP` last set.
static FOREGROUND: GlobalCell<Option<i32>> = GlobalCell::new(None);

/// As `ioctl`, on the host's handle of a terminal.
pub fn control(handle: u64, request: u32, argument: Ptr) -> Result {
    let pass = |request: u32| {
        host::call(file::CONTROL, [handle, request.into(), argument.address()]).map(drop)
    };
    let identity = || host::call(IDENTITY, [i64::from(process::pid()).cast_unsigned()]);
    match request {
        TCGETS | TCSETS | TCSETSW | TCSETSF | TCFLSH | TIOCGWINSZ => pass(request),
        // A `termios2` is a `termios` and two speeds.
        TCGETS2 => pass(TCGETS).and(argument.add(size_of::<termios>()).cast().write([BAUD; 2])),
        TCSETS2 => pass(TCSETS),
        TCSETSW2 => pass(TCSETSW),
        TCSETSF2 => pass(TCSETSF),
        // `tcdrain`: every write has reached the host already.
        TCSBRK if !argument.is_null() => Ok(()),
        TIOCGPGRP => {
            let own = || identity().map(|[_, _, group, ..]| group.i32());
            argument.cast().write(FOREGROUND.get().map_or_else(own, Ok)?)
        }
        TIOCSPGRP => {
            let group = Some(argument.cast::<i32>().read()?).filter(|&group| group > 0);
            group.map(|_| FOREGROUND.set(group)).ok_or(Errno::EINVAL)
        }
        TIOCGSID => argument.cast().write(identity()?[3].i32()),
        _ => Err(Errno::ENOTTY),
    }
}

/// `/dev/tty`: the terminal behind the process's standard streams.
pub struct Terminal {
    input: Rc<Description>,
    output: Rc<Description>,
}

impl Terminal {
    pub fn open(flags: u32) -> Result<Rc<Description>> {
        let pty = |fd| get(fd).ok()?.get().map(Slave::number);
        if let Some(number) = [2, 1, 0].into_iter().find_map(pty) {
            return Slave::open(number, flags);
        }
        let terminal = |fd| {
            let description = get(fd).ok()?;
            description.get::<HostFile>()?.is(traits::TERMINAL).then_some(description)
        };
        let output = [2, 1, 0].into_iter().find_map(terminal).ok_or(Errno::ENXIO)?;
        let input = terminal(0).unwrap_or_else(|| output.clone());
        Ok(Description::new(Self { input, output }, flags))
    }
}

impl File for Terminal {
    fn read(&self, into: Target<'_>, how: How) -> Result<usize> {
        self.input.file.read(into, how)
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        self.output.file.write(from, how)
    }

    fn readiness(&self) -> Readiness {
        self.input.file.readiness()
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        self.input.file.control(request, argument)
    }

    fn stat(&self) -> Result<Stat> {
        tree::terminal_stat()
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"/dev/tty".into())
    }
}
