//! `/dev`.

use alloc::vec::Vec;

use seif_abi::file::Stat;

use super::Entry::{self, Device, Folder, Host, Link, Numbered, Pty};
use super::find_static;
use crate::errno::{Errno, Result};
use crate::fs::terminal::Terminal;
use crate::fs::{Description, File, How, Source, Target};
use crate::{device, pty, random};

pub(super) const ROOT: Entry = Folder(&[
    ("fd", Link(|| b"/proc/self/fd".into())),
    ("full", Device(1, 7, |flags| Ok(Description::new(Simple::<FULL>, flags)))),
    ("null", Device(1, 3, |flags| Ok(Description::new(Simple::<NULL>, flags)))),
    ("ptmx", Device(5, 2, pty::Master::open)),
    ("pts", Numbered(&[], pty::numbers, Pty)),
    ("random", Device(1, 8, |flags| Ok(Description::new(Simple::<RANDOM>, flags)))),
    ("seif", Device(10, 240, |flags| Ok(Description::new(device::Device::open(flags), flags)))),
    ("shm", Host),
    ("stderr", Link(|| b"/proc/self/fd/2".into())),
    ("stdin", Link(|| b"/proc/self/fd/0".into())),
    ("stdout", Link(|| b"/proc/self/fd/1".into())),
    ("tty", Device(5, 0, Terminal::open)),
    ("urandom", Device(1, 9, |flags| Ok(Description::new(Simple::<URANDOM>, flags)))),
    ("zero", Device(1, 5, |flags| Ok(Description::new(Simple::<ZERO>, flags)))),
]);

const NULL: usize = 0;
const ZERO: usize = 1;
const FULL: usize = 2;
const RANDOM: usize = 3;
const URANDOM: usize = 4;
const PATHS: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];

/// A device that has no state.
pub struct Simple<const WHICH: usize>;

pub type Zero = Simple<ZERO>;

fn generate(which: usize, mut into: Target<'_>) -> Result<usize> {
    let mut chunk = [0; 4096];
    let mut done = 0;
    while done < into.len() && which != NULL {
        if matches!(which, RANDOM | URANDOM) {
            random::fill(&mut chunk[..(into.len() - done).min(4096)]);
        }
        match into.skip(done).fill(&chunk) {
            Ok(count) => done += count,
            Err(errno) if done == 0 => return Err(errno),
            Err(_) => break,
        }
    }
    Ok(done)
}

impl<const WHICH: usize> File for Simple<WHICH> {
    fn read(&self, into: Target<'_>, _: How) -> Result<usize> {
        generate(WHICH, into)
    }

    fn write(&self, from: Source<'_>, _: How) -> Result<usize> {
        if WHICH == FULL { Err(Errno::ENOSPC) } else { Ok(from.len()) }
    }

    fn seekable(&self) -> bool {
        true
    }

    fn seek(&self, _: i64, _: u32) -> Result<u64> {
        Ok(0)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(find_static(PATHS[WHICH].as_bytes())?.stat())
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(PATHS[WHICH].into())
    }
}
