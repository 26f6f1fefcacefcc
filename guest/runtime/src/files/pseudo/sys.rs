//! `/sys`: a machine with one processor, which has a core for each vCPU that the task may have.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::Entry::{self, Fixed, Folder, Numbered, OfCpu, Text};
use crate::kernel::Context;
use crate::platform::cpu::vcpu;
use crate::platform::{Narrow, Result};

pub(super) const ROOT: Entry =
    Folder(&[("devices", Folder(&[("system", Folder(&[("cpu", CPUS)]))]))]);

const CPUS: Entry = Numbered(
    &[
        ("kernel_max", Fixed("63\n")),
        ("online", Text(all_cpus)),
        ("possible", Text(all_cpus)),
        ("present", Text(all_cpus)),
    ],
    "cpu",
    |_| (0..vcpu::max_count().i32()).collect(),
    |_| Folder(&[("topology", TOPOLOGY)]),
);

const TOPOLOGY: Entry = Folder(&[
    ("core_id", OfCpu(|cpu| format!("{cpu}"))),
    ("core_siblings", OfCpu(|_| cpu_mask(vcpu::first(vcpu::max_count())))),
    ("core_siblings_list", Text(all_cpus)),
    ("physical_package_id", Fixed("0\n")),
    ("thread_siblings", OfCpu(|cpu| cpu_mask(1 << cpu))),
    ("thread_siblings_list", OfCpu(|cpu| format!("{cpu}"))),
]);

fn all_cpus(_: &mut Context) -> Result<Vec<u8>> {
    Ok((cpu_list(vcpu::first(vcpu::max_count())) + "\n").into())
}

/// The number of the CPU in whose folder a path lies.
pub(super) fn cpu_of(path: &[u8]) -> u32 {
    let digits = path.iter().filter(|byte| byte.is_ascii_digit());
    digits.fold(0, |number, digit| number * 10 + u32::from(digit - b'0'))
}

/// A set of CPUs as Linux writes its bits, such as `1,0000000f`.
pub(super) fn cpu_mask(set: u64) -> String {
    match vcpu::max_count().div_ceil(4) {
        digits @ ..=8 => format!("{set:0digits$x}"),
        digits => format!("{:01$x},{2:08x}", set >> 32, digits - 8, set.u32()),
    }
}

/// The same as Linux lists it, such as `0-3,32`.
pub(super) fn cpu_list(mut set: u64) -> String {
    let mut ranges = Vec::new();
    while set != 0 {
        let first = set.trailing_zeros();
        let last = first + (set >> first).trailing_ones() - 1;
        ranges.push(if first == last { format!("{first}") } else { format!("{first}-{last}") });
        set &= !vcpu::first(last as usize + 1);
    }
    ranges.join(",")
}
