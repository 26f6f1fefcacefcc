//! The settings of the host's terminal that a task may change, and their restoration.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::io::{Errno, Result};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The kernel's `struct termios`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub(crate) struct Settings {
    input: u32,
    output: u32,
    control: u32,
    local: u32,
    discipline: u8,
    characters: [u8; 19],
}

/// Line editing and echo. `ISIG` is not among them, so Ctrl-C always ends the run.
const LOCAL: u32 = libc::ICANON
    | libc::IEXTEN
    | libc::ECHO
    | libc::ECHOE
    | libc::ECHOK
    | libc::ECHONL
    | libc::ECHOCTL
    | libc::ECHOKE;
const INPUT: u32 = libc::ICRNL | libc::INLCR | libc::IGNCR | libc::IXON | libc::IUTF8;
const OUTPUT: u32 = libc::OPOST | libc::ONLCR | libc::OCRNL;
/// None of these keys sends a signal or stops the output.
const CHARACTERS: [usize; 10] = [
    libc::VERASE,
    libc::VKILL,
    libc::VEOF,
    libc::VTIME,
    libc::VMIN,
    libc::VEOL,
    libc::VREPRINT,
    libc::VWERASE,
    libc::VLNEXT,
    libc::VEOL2,
];

impl Settings {
    pub fn of(fd: &OwnedFd) -> Result<Self> {
        let mut settings = Self::new_zeroed();
        // SAFETY: `TCGETS` writes one kernel `termios`, which `Settings` is laid out as.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), libc::TCGETS, &raw mut settings) })?;
        Ok(settings)
    }

    fn apply(&self, fd: &OwnedFd) -> Result<()> {
        // SAFETY: `TCSETS` reads one kernel `termios`, which `Settings` is laid out as.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), libc::TCSETS, &raw const *self) })
    }

    /// These settings with the harmless parts of `wanted`.
    fn with(mut self, wanted: &Self) -> Self {
        self.input = self.input & !INPUT | wanted.input & INPUT;
        self.output = self.output & !OUTPUT | wanted.output & OUTPUT;
        self.local = self.local & !LOCAL | wanted.local & LOCAL;
        CHARACTERS.iter().for_each(|&key| self.characters[key] = wanted.characters[key]);
        self
    }
}

fn check(status: libc::c_int) -> Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

#[derive(Debug)]
pub(crate) struct Terminal {
    /// As the run found it.
    pub settings: Settings,
    pub size: [u16; 4],
    changed: AtomicBool,
}

impl Terminal {
    pub fn new(fd: &OwnedFd) -> Option<Self> {
        let settings = Settings::of(fd).ok()?;
        Some(Self { settings, size: Self::size_of(fd).ok()?, changed: AtomicBool::new(false) })
    }

    pub fn size_of(fd: &OwnedFd) -> Result<[u16; 4]> {
        let size = rustix::termios::tcgetwinsize(fd)?;
        Ok([size.ws_row, size.ws_col, size.ws_xpixel, size.ws_ypixel])
    }

    pub fn set(&self, fd: &OwnedFd, wanted: &Settings) -> Result<()> {
        self.changed.store(true, Ordering::SeqCst);
        self.settings.with(wanted).apply(fd)
    }

    pub fn restore(&self, fd: &OwnedFd) {
        if self.changed.swap(false, Ordering::SeqCst) {
            // It fails only if the terminal has gone.
            let _ = self.settings.apply(fd);
        }
    }
}
