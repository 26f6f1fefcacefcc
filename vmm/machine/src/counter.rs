//! The time stamp counter that guests read.
//!
//! KVM starts each VM's counter at zero. Left so, the counter of a reused guest would tell a task
//! when some other task caused that guest to be made. So every task's counter is set to one that
//! started with the machine. That is done for each task, not once for each guest, because KVM moves
//! a guest's offset after a suspend, and all the time where the host's counter is unstable.

use std::arch::x86_64::_rdtsc;
use std::io;

use kvm_bindings::{KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, kvm_device_attr};
use kvm_ioctls::VcpuFd;
use vmm_sys_util::ioctl::ioctl_with_ref;
use vmm_sys_util::ioctl_iow_nr;

use crate::error::During;
use crate::{Result, cpu};

const MSR_TSC: u32 = 0x10;
/// Days' worth of counts.
const FAR: u64 = 1 << 50;

ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xe1, kvm_device_attr);

pub(crate) struct Counter {
    /// What is added to the host's counter.
    offset: u64,
}

impl Counter {
    /// A counter that is at zero now.
    pub fn new() -> Self {
        Self { offset: host_counter().wrapping_neg() }
    }

    /// Makes a processor show this counter. PVM accepts that, and shows the host's in every guest.
    pub fn install(&self, vcpu: &VcpuFd) -> Result<()> {
        let attribute = kvm_device_attr {
            flags: 0,
            group: KVM_VCPU_TSC_CTRL,
            attr: KVM_VCPU_TSC_OFFSET.into(),
            addr: (&raw const self.offset).expose_provenance() as u64,
        };
        // SAFETY: KVM reads the structure, and the one word that it points to.
        if unsafe { ioctl_with_ref(vcpu, KVM_SET_DEVICE_ATTR(), &attribute) } == 0 {
            return Ok(());
        }
        match io::Error::last_os_error() {
            error if error.raw_os_error() == Some(libc::EINVAL) => self.write(vcpu),
            error => Err(error).during("set a guest's time stamp counter"),
        }
    }

    /// Before Linux 5.16 only the counter's value can be set, which leaves it behind by the time
    /// that the call takes. KVM keeps the old offset if the new value is within a second of the old,
    /// so a distant value goes first.
    fn write(&self, vcpu: &VcpuFd) -> Result<()> {
        let now = host_counter().wrapping_add(self.offset);
        let values = [(MSR_TSC, now.wrapping_add(FAR)), (MSR_TSC, now)];
        cpu::set_model_registers(vcpu, values, "a time stamp counter that can be set")
    }
}

fn host_counter() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { _rdtsc() }
}
