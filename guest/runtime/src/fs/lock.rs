//! File locks, which the host keeps.

use linux_raw_sys::general::{
    F_OFD_SETLK, F_OFD_SETLKW, F_SETLK, F_SETLKW, LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN,
};
use seif_abi::{Call, file};

use super::{HostFile, How, get};
use crate::errno::{Errno, Result};

/// The commands of `fcntl` that take a `struct flock`.
pub fn record(fd: i32, command: u32, lock: u64) -> Result {
    let (command, how) = match command {
        F_SETLKW => (F_SETLK, How::WAITING),
        F_OFD_SETLKW => (F_OFD_SETLK, How::WAITING),
        _ => (command, How::NOW),
    };
    ask(fd, command.into(), lock, how)
}

pub fn flock(fd: i32, operation: u32) -> Result {
    let how = if operation & LOCK_NB == 0 { How::WAITING } else { How::NOW };
    match operation & !LOCK_NB {
        kind @ (LOCK_SH | LOCK_EX | LOCK_UN) => ask(fd, file::FLOCK, kind.into(), how),
        _ => Err(Errno::EINVAL),
    }
}

fn ask(fd: i32, command: u64, argument: u64, how: How) -> Result {
    let description = get(fd)?;
    let file = description.get::<HostFile>().ok_or(Errno::ENOLCK)?;
    if command != file::FLOCK {
        file.flush_position()?;
    }
    how.call(Call::new(file::LOCK, [file.handle(), command, argument])).map(drop)
}
