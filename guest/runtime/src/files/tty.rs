//! The host's terminal. The host applies its settings, after filtering them. The foreground process
//! group is only remembered: the keyboard's signals go to `seif`, not to a group.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::termios;
use linux_raw_sys::ioctl::{
    TCFLSH, TCGETS, TCGETS2, TCSBRK, TCSETS, TCSETS2, TCSETSF, TCSETSF2, TCSETSW, TCSETSW2,
    TIOCGPGRP, TIOCGSID, TIOCGWINSZ, TIOCSPGRP,
};
use seif_abi::file::Stat;

use super::pty::Slave;
use super::{HostFile, pseudo};
use crate::kernel::Context;
use crate::kernel::file::poll::Readiness;
use crate::kernel::file::{Description, Fd, File, IoOptions};
use crate::kernel::process::identity;
use crate::platform::host::{FileHandle, Pid};
use crate::platform::{Errno, Result, Sink, Source, UserPtr};
use crate::sched::{Lifecycle, Transition};

/// Every terminal of the host's looks like this file, so that `ttyname` finds it.
pub const PATH: &[u8] = b"/dev/tty";

/// What `TIOCSPGRP` last set.
#[derive(Default)]
struct ForegroundGroup(Option<Pid>);

impl Lifecycle for ForegroundGroup {
    fn after(&mut self, _: Transition) {
        let Self(_) = self;
    }
}

/// As `ioctl`, on the host's handle of a terminal.
pub fn ioctl(cx: &mut Context, handle: FileHandle, request: u32, argument: UserPtr) -> Result {
    match request {
        TCGETS | TCSETS | TCSETSW | TCSETSF | TCFLSH | TIOCGWINSZ => {
            handle.ioctl(request, argument)
        }
        TCGETS2 => handle.ioctl(TCGETS, argument).and_then(|()| write_speeds(argument)),
        TCSETS2 => handle.ioctl(TCSETS, argument),
        TCSETSW2 => handle.ioctl(TCSETSW, argument),
        TCSETSF2 => handle.ioctl(TCSETSF, argument),
        // `tcdrain`: every write has reached the host already.
        TCSBRK if !argument.is_null() => Ok(()),
        TIOCGPGRP => argument.cast().write(match cx.extensions.get() {
            ForegroundGroup(Some(group)) => *group,
            ForegroundGroup(None) => identity::of(cx, Pid::CALLER)?.group,
        }),
        TIOCSPGRP => {
            *cx.extensions.get() = ForegroundGroup(Some(read_group(argument)?));
            Ok(())
        }
        TIOCGSID => argument.cast().write(identity::of(cx, Pid::CALLER)?.session),
        _ => Err(Errno::ENOTTY),
    }
}

/// Makes a `termios2` of the `termios` that the program has been given, by adding two speeds.
pub fn write_speeds(termios2: UserPtr) -> Result {
    const BAUD: u32 = 38_400;
    termios2.add(size_of::<termios>()).cast().write([BAUD; 2])
}

/// The argument of `TIOCSPGRP`.
pub fn read_group(argument: UserPtr) -> Result<Pid> {
    Some(argument.cast::<Pid>().read()?).filter(|group| group.0 > 0).ok_or(Errno::EINVAL)
}

/// `/dev/tty`: the terminal behind the process's standard streams.
pub struct DevTty {
    input: Arc<Description>,
    output: Arc<Description>,
}

impl DevTty {
    pub fn open(cx: &mut Context, flags: u32) -> Result<Arc<Description>> {
        let [stdin, stdout, stderr] = [0, 1, 2].map(|fd| cx.files().get(Fd(fd)).ok());
        let streams = || [&stderr, &stdout, &stdin].into_iter().flatten();
        if let Some(slave) = streams().find_map(|it| it.downcast::<Slave>()) {
            return Slave::open(slave.number(), flags);
        }
        let mut is_terminal = |it: &&Arc<Description>| {
            it.downcast::<HostFile>().is_some_and(|file| file.traits(cx).is_terminal())
        };
        let output = streams().find(&mut is_terminal).ok_or(Errno::ENXIO)?;
        let input = stdin.as_ref().filter(is_terminal).unwrap_or(output);
        Ok(Description::new(Self { input: input.clone(), output: output.clone() }, flags))
    }
}

impl File for DevTty {
    fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        self.input.file.read(cx, into, options)
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        self.output.file.write(cx, from, options)
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        self.input.file.readiness(cx)
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        self.input.file.ioctl(cx, request, argument)
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        pseudo::stat_of(PATH)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(PATH.into())
    }
}
