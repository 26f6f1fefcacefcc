//! Resource limits that a process sets on itself. The run's own limits are the host's.

use linux_raw_sys::general::*;
use seif_abi::file::MAX_HANDLES;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::errno::{Errno, Result};
use crate::time::timer;
use crate::user::Ptr;
use crate::{memory, thread};

const UNLIMITED: u64 = u64::MAX;

/// A soft limit and a hard one.
type Limit = [u64; 2];

#[derive(Clone, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Limits([Limit; RLIM_NLIMITS as usize]);

impl Default for Limits {
    fn default() -> Self {
        let mut limits = [[UNLIMITED; 2]; _];
        for (resource, limit) in [
            (RLIMIT_STACK, [8 << 20, UNLIMITED]),
            (RLIMIT_CORE, [0, UNLIMITED]),
            (RLIMIT_NOFILE, [1024, MAX_HANDLES as u64]),
            (RLIMIT_MEMLOCK, [8 << 20; 2]),
            (RLIMIT_SIGPENDING, [16_384; 2]),
            (RLIMIT_MSGQUEUE, [819_200; 2]),
            (RLIMIT_NICE, [0; 2]),
            (RLIMIT_RTPRIO, [0; 2]),
        ] {
            limits[resource as usize] = limit;
        }
        Self(limits)
    }
}

impl Limits {
    pub fn soft(&self, resource: u32) -> u64 {
        self.0[resource as usize][0]
    }

    pub fn hard(&self, resource: u32) -> u64 {
        self.0[resource as usize][1]
    }
}

pub fn prlimit64(pid: i32, resource: u32, new: Ptr<Limit>, old: Ptr<Limit>) -> Result {
    let new = new.read_optional()?;
    if thread::find(pid).is_none() {
        return super::identity::getsid(pid).and(Err(Errno::EPERM));
    }
    let limits = &thread::current().process.limits;
    let previous = *limits.borrow().0.get(resource as usize).ok_or(Errno::EINVAL)?;
    match new {
        None => {}
        Some([soft, hard]) if soft > hard => return Err(Errno::EINVAL),
        Some([_, hard]) if hard > previous[1] => return Err(Errno::EPERM),
        Some(new) => {
            limits.borrow_mut().0[resource as usize] = new;
            match resource {
                RLIMIT_STACK => memory::grow_stack(),
                RLIMIT_CPU => timer::follow_cpu_limit(),
                _ => {}
            }
        }
    }
    old.write_optional(previous)
}

pub fn getrlimit(resource: u32, old: Ptr<Limit>) -> Result {
    if old.is_null() { Err(Errno::EFAULT) } else { prlimit64(0, resource, Ptr::NULL, old) }
}

pub fn setrlimit(resource: u32, new: Ptr<Limit>) -> Result {
    if new.is_null() { Err(Errno::EFAULT) } else { prlimit64(0, resource, new, Ptr::NULL) }
}
