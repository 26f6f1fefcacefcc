//! A thread's own settings, and its end.

use linux_raw_sys::general::ARCH_SET_FS;

use crate::kernel::{Context, thread};
use crate::platform::cpu::{SegmentBases, is_canonical};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, UserPtr};

const ARCH_SET_GS: u32 = 0x1001;
const ARCH_GET_FS: u32 = 0x1003;
const ARCH_GET_GS: u32 = 0x1004;

/// The size of a `struct robust_list_head`.
const ROBUST_HEAD_SIZE: usize = 24;

pub fn gettid(cx: &mut Context) -> Result<Pid> {
    Ok(cx.thread().tid())
}

pub fn exit(cx: &mut Context, status: u32) -> Result {
    thread::exit(cx, status);
    Ok(())
}

pub fn set_tid_address(cx: &mut Context, word: UserPtr<u32>) -> Result<Pid> {
    cx.thread_mut().clear_tid = word;
    gettid(cx)
}

pub fn set_robust_list(cx: &mut Context, head: UserPtr<u64>, size: usize) -> Result {
    if size != ROBUST_HEAD_SIZE {
        return Err(Errno::EINVAL);
    }
    cx.thread_mut().robust_list = head;
    Ok(())
}

pub fn get_robust_list(
    cx: &mut Context,
    tid: Pid,
    head: UserPtr<UserPtr<u64>>,
    size: UserPtr<usize>,
) -> Result {
    head.write(cx.scheduler[cx.find_thread(tid).ok_or(Errno::ESRCH)?].robust_list)?;
    size.write(ROBUST_HEAD_SIZE)
}

pub fn arch_prctl(_: &mut Context, code: u32, address: u64) -> Result {
    let bases = SegmentBases::read();
    match code {
        ARCH_SET_FS | ARCH_SET_GS if !is_canonical(address) => return Err(Errno::EPERM),
        ARCH_SET_FS => SegmentBases { fs: address, ..bases }.write(),
        ARCH_SET_GS => SegmentBases { gs: address, ..bases }.write(),
        ARCH_GET_FS => UserPtr::new(address).write(bases.fs)?,
        ARCH_GET_GS => UserPtr::new(address).write(bases.gs)?,
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}
