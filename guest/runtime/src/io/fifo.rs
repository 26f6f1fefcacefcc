//! FIFOs that the runtimes of a family of processes keep for themselves, in `/dev/shm`.

use alloc::format;

use linux_raw_sys::general::{
    O_NONBLOCK, O_RDWR, O_WRONLY, POLLIN, POLLOUT, S_IFDIR, S_IFIFO, S_IFREG,
};
use seif_abi::Values;
use seif_abi::boot::kind;
use seif_abi::file::{self, ROOT};
use seif_abi::task::{POLL, Watch};

use crate::errno::{Errno, Result};
use crate::fs::HostFile;
use crate::host;

const FOLDER: &str = "/dev/shm/.seif";

fn call(op: u32, name: &str, argument: u32) -> Result<Values> {
    let path = format!("{FOLDER}/{name}");
    host::call(op, [ROOT, host::address(path.as_bytes()), path.len() as u64, argument.into()])
}

pub fn create(name: &str) -> Result {
    create_as(name, S_IFIFO)
}

/// Makes a regular file among them.
pub fn create_plain(name: &str) -> Result {
    create_as(name, S_IFREG)
}

fn create_as(name: &str, kind: u32) -> Result {
    let attempt = || call(file::CREATE, name, kind | 0o600).map(drop);
    match attempt() {
        Err(Errno::ENOENT) => {
            // Another process may get there first.
            let _ = call(file::CREATE, "", S_IFDIR | 0o700);
            attempt()
        }
        result => result,
    }
}

/// Opens one without waiting. For writing alone, that fails unless it has a reader.
pub fn open(name: &str, access: u32) -> Result<HostFile> {
    let [handle, traits, ..] = call(file::OPEN, name, access | O_NONBLOCK)?;
    Ok(HostFile::opened(handle, traits, None))
}

/// Opens one for writing, whether or not it has a reader.
pub fn open_for_writing(name: &str) -> Result<HostFile> {
    let _reader = open(name, O_RDWR)?;
    open(name, O_WRONLY)
}

pub fn remove(name: &str) {
    let _ = call(file::REMOVE, name, 0);
}

/// The events of some FIFOs. The host tells the guest when they change.
pub fn poll<const N: usize>(files: [&HostFile; N]) -> [u32; N] {
    let events = u16::try_from(POLLIN | POLLOUT).unwrap_or_default();
    let mut watches =
        files.map(|file| Watch { handle: file.handle(), kind: kind::FILE, events, ready: 0 });
    // It fails if none is ready.
    let _ = host::call(POLL, [host::address_mut(&mut watches), N as u64]);
    watches.map(|watch| watch.ready.into())
}
