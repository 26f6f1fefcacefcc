//! The settings of the host's terminal that a task may change, and their restoration.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use rustix::io::{Errno, Result};
use seif_label::Label;
use seif_monitor::{Credentials, Permit, Write};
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
    fn of(fd: &OwnedFd) -> Result<Self> {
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

/// A terminal, which the streams of several tasks may lead to under several labels.
#[derive(Debug)]
pub(crate) struct Terminal {
    pub device: u32,
    /// The host keeps the settings. Their label flows to that of every stream, since they change
    /// what each one shows.
    settings_label: Label,
    /// It keeps the size too. That has the label of all output, which can ask for another size.
    size_label: Label,
    /// Both as the run found them. A task that may not read them gets these, so that `isatty`
    /// raises nobody.
    first: (Settings, [u16; 4]),
    /// `VMIN` as tasks have set it. The host's is at most one, since otherwise a terminal would look
    /// ready sooner after a follower has read from it.
    minimum: AtomicU8,
    /// Only [`Self::restore`] reads this.
    changed: AtomicBool,
}

impl Terminal {
    /// The number of the terminal that a descriptor leads to, if it leads to one.
    pub fn device(fd: &OwnedFd) -> Option<u32> {
        const TIOCGDEV: libc::Ioctl = 0x8004_5432;
        let mut device = 0_u32;
        Settings::of(fd).ok()?;
        // SAFETY: on a terminal this request writes one `unsigned int`. If it is refused, all
        // terminals count as one.
        unsafe { libc::ioctl(fd.as_raw_fd(), TIOCGDEV, &raw mut device) };
        Some(device)
    }

    /// `lowest` and `highest` are the meet and the join of its streams' labels.
    pub fn new(fd: &OwnedFd, device: u32, [lowest, highest]: [&Label; 2]) -> Option<Self> {
        let (settings_label, size_label) = (lowest.clone(), highest.clone());
        let first = (Settings::of(fd).ok()?, window_size(fd).ok()?);
        let (minimum, changed) = (first.0.characters[libc::VMIN].into(), false.into());
        Some(Self { device, settings_label, size_label, first, minimum, changed })
    }

    /// Whether a descriptor is a terminal that gives its input a line at a time.
    pub fn edits_lines(fd: &OwnedFd) -> bool {
        Settings::of(fd).is_ok_and(|settings| settings.local & libc::ICANON != 0)
    }

    /// The label of the settings.
    pub fn label(&self) -> &Label {
        &self.settings_label
    }

    pub fn settings(&self, fd: &OwnedFd, who: &Credentials) -> Result<Settings> {
        let Some(_reader) = who.read(&self.settings_label) else { return Ok(self.first.0) };
        let mut settings = Settings::of(fd)?;
        if settings.characters[libc::VMIN] == 1 {
            settings.characters[libc::VMIN] = self.minimum.load(Ordering::SeqCst).max(1);
        }
        Ok(settings)
    }

    pub fn size(&self, fd: &OwnedFd, who: &Credentials) -> Result<[u16; 4]> {
        who.read(&self.size_label).map_or(Ok(self.first.1), |_| window_size(fd))
    }

    /// It fails only if the terminal has gone.
    pub fn set(&self, permit: &Permit<Write>, fd: &OwnedFd, wanted: &Settings) {
        assert!(permit.label() == self.label(), "the permit is for another label");
        self.changed.store(true, Ordering::SeqCst);
        let mut settings = self.first.0.with(wanted);
        let minimum = &mut settings.characters[libc::VMIN];
        self.minimum.store(std::mem::replace(minimum, 1.min(*minimum)), Ordering::SeqCst);
        let _ = settings.apply(fd);
    }

    pub fn restore(&self, fd: &OwnedFd) {
        if self.changed.swap(false, Ordering::SeqCst) {
            // It fails only if the terminal has gone.
            let _ = self.first.0.apply(fd);
        }
    }
}

fn window_size(fd: &OwnedFd) -> Result<[u16; 4]> {
    let size = rustix::termios::tcgetwinsize(fd)?;
    Ok([size.ws_row, size.ws_col, size.ws_xpixel, size.ws_ypixel])
}
