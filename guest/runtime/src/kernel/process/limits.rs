//! Resource limits that a process sets on itself. The run's own limits are the host's.

use linux_raw_sys::general::{
    RLIM_NLIMITS, RLIMIT_CORE, RLIMIT_CPU, RLIMIT_MEMLOCK, RLIMIT_MSGQUEUE, RLIMIT_NICE,
    RLIMIT_NOFILE, RLIMIT_RTPRIO, RLIMIT_SIGPENDING, RLIMIT_STACK,
};
use seif_abi::file::MAX_HANDLES;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Process;
use crate::kernel::Kernel;
use crate::platform::{Errno, Result};

const UNLIMITED: u64 = u64::MAX;

/// Linux's `struct rlimit`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Limit {
    pub soft: u64,
    pub hard: u64,
}

/// By their `RLIMIT_*` numbers.
#[derive(Clone, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Limits([Limit; RLIM_NLIMITS as usize]);

impl Default for Limits {
    fn default() -> Self {
        let mut limits = [Limit { soft: UNLIMITED, hard: UNLIMITED }; _];
        for (resource, soft, hard) in [
            (RLIMIT_STACK, 8 << 20, UNLIMITED),
            (RLIMIT_CORE, 0, UNLIMITED),
            (RLIMIT_NOFILE, 1024, MAX_HANDLES as u64),
            (RLIMIT_MEMLOCK, 8 << 20, 8 << 20),
            (RLIMIT_SIGPENDING, 16_384, 16_384),
            (RLIMIT_MSGQUEUE, 819_200, 819_200),
            (RLIMIT_NICE, 0, 0),
            (RLIMIT_RTPRIO, 0, 0),
        ] {
            limits[resource as usize] = Limit { soft, hard };
        }
        Self(limits)
    }
}

impl Limits {
    /// Fails with `EINVAL` for a resource that Linux lacks.
    pub fn get(&self, resource: u32) -> Result<Limit> {
        self.0.get(resource as usize).copied().ok_or(Errno::EINVAL)
    }

    pub fn soft(&self, resource: u32) -> u64 {
        self.0[resource as usize].soft
    }

    pub fn hard(&self, resource: u32) -> u64 {
        self.0[resource as usize].hard
    }
}

/// Sets one of the current process's limits, as an unprivileged user may.
pub fn set(kernel: &mut Kernel, resource: u32, new: Limit) -> Result {
    let Process { limits, timers, .. } = kernel.process_mut();
    let old = limits.get(resource)?;
    if new.soft > new.hard {
        return Err(Errno::EINVAL);
    }
    if new.hard > old.hard {
        return Err(Errno::EPERM);
    }
    limits.0[resource as usize] = new;
    match resource {
        RLIMIT_STACK => kernel.memory.grow_stack(new.soft),
        RLIMIT_CPU => timers.follow_cpu_limit(limits),
        _ => {}
    }
    Ok(())
}
