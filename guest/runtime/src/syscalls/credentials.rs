//! The one unprivileged user that every task runs as.

use linux_raw_sys::general::{
    _LINUX_CAPABILITY_VERSION_1, _LINUX_CAPABILITY_VERSION_2, _LINUX_CAPABILITY_VERSION_3,
};
use seif_abi::file::{GID, UID};

use crate::kernel::Context;
use crate::platform::{Errno, Result, UserPtr};

pub fn getuid(_: &mut Context) -> Result<u32> {
    Ok(UID)
}

pub fn getgid(_: &mut Context) -> Result<u32> {
    Ok(GID)
}

/// Succeeds only if nothing would change.
fn check_unchanged<const N: usize>(own: u32, wanted: [u32; N]) -> Result {
    if wanted.iter().all(|&id| id == own || id == u32::MAX) { Ok(()) } else { Err(Errno::EPERM) }
}

pub fn setuid(_: &mut Context, id: u32) -> Result {
    if id == u32::MAX { Err(Errno::EINVAL) } else { check_unchanged(UID, [id]) }
}

pub fn setgid(_: &mut Context, id: u32) -> Result {
    if id == u32::MAX { Err(Errno::EINVAL) } else { check_unchanged(GID, [id]) }
}

pub fn setreuid(_: &mut Context, real: u32, effective: u32) -> Result {
    check_unchanged(UID, [real, effective])
}

pub fn setregid(_: &mut Context, real: u32, effective: u32) -> Result {
    check_unchanged(GID, [real, effective])
}

pub fn setresuid(_: &mut Context, real: u32, effective: u32, saved: u32) -> Result {
    check_unchanged(UID, [real, effective, saved])
}

pub fn setresgid(_: &mut Context, real: u32, effective: u32, saved: u32) -> Result {
    check_unchanged(GID, [real, effective, saved])
}

pub fn getresuid(
    _: &mut Context,
    real: UserPtr<u32>,
    effective: UserPtr<u32>,
    saved: UserPtr<u32>,
) -> Result {
    [real, effective, saved].into_iter().try_for_each(|id| id.write(UID))
}

pub fn getresgid(
    _: &mut Context,
    real: UserPtr<u32>,
    effective: UserPtr<u32>,
    saved: UserPtr<u32>,
) -> Result {
    [real, effective, saved].into_iter().try_for_each(|id| id.write(GID))
}

pub fn getgroups(_: &mut Context, room: i32, groups: UserPtr<u32>) -> Result<u32> {
    match room {
        ..0 => Err(Errno::EINVAL),
        0 => Ok(1),
        _ => groups.write(GID).map(|()| 1),
    }
}

/// Answers a syscall that only a privileged user may make.
pub fn forbidden(_: &mut Context) -> Result {
    Err(Errno::EPERM)
}

/// How many words of capabilities go with a header, or `EINVAL` with the version corrected.
fn capability_words(header: UserPtr<u32>) -> Result<usize> {
    match header.read()? {
        _LINUX_CAPABILITY_VERSION_1 => Ok(3),
        _LINUX_CAPABILITY_VERSION_2 | _LINUX_CAPABILITY_VERSION_3 => Ok(6),
        _ => header.write(_LINUX_CAPABILITY_VERSION_3).and(Err(Errno::EINVAL)),
    }
}

pub fn capget(_: &mut Context, header: UserPtr<u32>, sets: UserPtr<u32>) -> Result {
    match capability_words(header) {
        Ok(_) | Err(Errno::EINVAL) if sets.is_null() => Ok(()),
        words => sets.write_slice(&[0; 6][..words?]),
    }
}

pub fn capset(_: &mut Context, header: UserPtr<u32>, sets: UserPtr<u32>) -> Result {
    let sets = sets.read_vec(capability_words(header)?)?;
    if sets.iter().all(|&set| set == 0) { Ok(()) } else { Err(Errno::EPERM) }
}
