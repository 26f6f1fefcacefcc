//! How much data a file holds.
//!
//! The host's count of its blocks will not do. That includes the index of the file's extents, and
//! how many of those there are depends on what was written beside it, at any label.

use std::os::fd::OwnedFd;

use rustix::fs::{OFlags, Stat};
use rustix::io::{Errno, Result};
use rustix::ioctl::{Opcode, Updater, ioctl};
use zerocopy::FromZeros;

use super::Proc;

/// `FS_IOC_FIEMAP`.
const MAP_EXTENTS: Opcode = 0xc020_660b;
/// How many extents are asked for at once.
const BATCH: u32 = 128;

/// The kernel's `struct fiemap`, and the room that follows it.
#[derive(FromZeros)]
#[repr(C)]
struct Request {
    start: u64,
    len: u64,
    flags: u32,
    found: u32,
    room: u32,
    reserved: u32,
    extents: [Extent; BATCH as usize],
}

/// Its `struct fiemap_extent`.
#[derive(FromZeros)]
#[repr(C)]
struct Extent {
    start: u64,
    physical: u64,
    len: u64,
    rest: [u64; 4],
}

/// The bytes of a regular file, held or open, that are not in holes. One that cannot be opened
/// counts as none.
pub(super) fn data_bytes(fd: &OwnedFd, stat: &Stat, proc: &Proc) -> u64 {
    let size = stat.st_size.cast_unsigned();
    let sum = match sum_extents(fd, size) {
        Err(Errno::BADF) => {
            let open = |access| proc.reopen(fd, access);
            let opened = open(OFlags::RDONLY).or_else(|_| open(OFlags::WRONLY));
            opened.map_or(Ok(0), |fd| sum_extents(&fd, size))
        }
        sum => sum,
    };
    // Such a file system, as tmpfs, has nothing better to tell.
    sum.unwrap_or(stat.st_blocks.cast_unsigned().saturating_mul(512).min(size))
}

fn sum_extents(fd: &OwnedFd, size: u64) -> Result<u64> {
    let (mut request, mut at, mut sum) = (Request::new_zeroed(), 0, 0);
    while at < size {
        (request.start, request.len, request.room) = (at, size - at, BATCH);
        // SAFETY: the kernel updates the request, and writes at most `room` extents after it.
        unsafe { ioctl(fd, Updater::<MAP_EXTENTS, _>::new(&mut request)) }?;
        for extent in request.extents.iter().take(request.found as usize) {
            let end = extent.start.saturating_add(extent.len).clamp(at, size);
            sum += end.saturating_sub(extent.start.max(at));
            at = end;
        }
        if request.found < BATCH || at == request.start {
            break;
        }
    }
    Ok(sum)
}
