//! What a program may ask about its machine. Nothing here tells of the host's.

use crate::errno::Result;
use crate::user::Ptr;
use crate::{host, thread, time};

pub const HOST_NAME: &str = "seif";
/// The Linux whose syscalls programs may expect.
pub const RELEASE: &str = "6.1.0-seif";
pub const VERSION: &str = "#1 SMP";

pub fn uname(out: Ptr<[[u8; 65]; 6]>) -> Result {
    out.write(["Linux", HOST_NAME, RELEASE, VERSION, "x86_64", "(none)"].map(|text| {
        let mut field = [0; 65];
        field[..text.len()].copy_from_slice(text.as_bytes());
        field
    }))
}

/// Linux's `struct sysinfo` is fourteen words, if the small fields take one each.
pub fn sysinfo(out: Ptr<[u64; 14]>) -> Result {
    let [_, used, _, limit, _] = host::call(seif_abi::task::USAGE, [])?;
    let (uptime, threads) = (time::now().div_ceil(time::SECOND), thread::tids().len() as u64);
    out.write([uptime, 0, 0, 0, limit, limit.saturating_sub(used), 0, 0, 0, 0, threads, 0, 0, 1])
}
