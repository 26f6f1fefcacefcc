//! System V shared memory.

use seif_abi::layout::PAGE;
use seif_abi::memory::{EXECUTE, FIXED, READ, VACANT, WRITE};

use crate::kernel::Context;
use crate::kernel::memory::segment::{self, Record, SystemVSegment};
use crate::platform::{Errno, Result, UserPtr, bits_if};

const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;

const SHM_HUGETLB: u32 = 0o4000;
const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;
const SHM_LOCK: u32 = 11;
const SHM_UNLOCK: u32 = 12;

pub fn shmget(cx: &mut Context, key: i32, size: u64, flags: u32) -> Result<u64> {
    if flags & SHM_HUGETLB != 0 {
        return Err(Errno::ENOMEM);
    }
    let how = [IPC_CREAT, IPC_EXCL].map(|flag| flags & flag != 0);
    segment::get(cx, key, size, flags & 0o777, how).map(|id| id.unsigned_abs().into())
}

pub fn shmat(cx: &mut Context, id: i32, address: u64, flags: u32) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let address = if has(SHM_RND) { address / PAGE * PAGE } else { address };
    let placement = match (address, has(SHM_REMAP)) {
        (0, false) => 0,
        (0, true) => return Err(Errno::EINVAL),
        (_, false) => VACANT,
        (_, true) => FIXED,
    };
    let prot = READ | bits_if(!has(SHM_RDONLY), WRITE) | bits_if(has(SHM_EXEC), EXECUTE);
    let attached = SystemVSegment::open(cx, id)?.attach(cx, address, prot, placement);
    attached.map_err(|errno| errno.replace(Errno::EEXIST, Errno::EINVAL))
}

pub fn shmdt(cx: &mut Context, address: u64) -> Result {
    segment::detach(cx, address)
}

pub fn shmctl(cx: &mut Context, id: i32, command: u32, record: UserPtr<Record>) -> Result {
    let segment = SystemVSegment::open(cx, id)?;
    match command {
        IPC_RMID => segment.remove(),
        IPC_SET => segment.set(&record.read()?),
        IPC_STAT => record.write(segment.status()?),
        SHM_LOCK | SHM_UNLOCK => Ok(()),
        _ => Err(Errno::EINVAL),
    }
}
