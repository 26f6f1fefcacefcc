//! `seif doctor`: whether this host can run guests, how to mend it, and what it leaves open.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use std::{env, fs};

use seif::{Status, Task};
use seif_machine::{BareGuest, Error as MachineError, Traits};

use crate::error::Error;
use crate::hardware::{self, Hardware};
use crate::text;

#[derive(clap::Args)]
pub struct Doctor {}

pub const EXIT_STATUS: &str = "Exits 0 if guests can run, and 1 if not.";

impl Doctor {
    pub fn execute(self) -> Result<u8, Error> {
        let traits = hardware::machine(true).and_then(|it| BareGuest::new(&it)?.traits());
        let (lines, status) = match traits {
            Err(error) => (remedy(&error), 1),
            Ok(traits) => match try_a_program() {
                Ok(()) => (findings(traits), 0),
                Err(why) => {
                    (vec![format!("/dev/kvm works, but a test program does not: {why}")], 1)
                }
            },
        };
        text::print_lines(&lines).and(Ok(status))
    }
}

/// What is wrong and how to mend it, if guests cannot run here.
pub fn advice() -> Option<Vec<String>> {
    hardware::machine(false).and_then(|it| BareGuest::new(&it)).err().as_ref().map(remedy)
}

fn try_a_program() -> Result<(), Box<dyn std::error::Error>> {
    let mut task = Task::new(env::current_exe()?);
    let output = task.arg("--version").timeout(Duration::from_secs(60)).output()?;
    match output.status {
        status if Status::success(status) => Ok(()),
        _ => Err(output.report.tasks.iter().map(|task| &*task.cause).collect::<String>().into()),
    }
}

fn remedy(error: &MachineError) -> Vec<String> {
    let cause = if let MachineError::Open(cause) = error { Some(cause.kind()) } else { None };
    let advice = match cause {
        Some(ErrorKind::NotFound) => missing_device(),
        Some(ErrorKind::PermissionDenied) => forbidden_device(),
        _ => vec![
            "Seif needs x86-64 Linux 5.10 or later, with KVM.".into(),
            "Another hypervisor, such as VirtualBox, may be holding the processor; see dmesg."
                .into(),
        ],
    };
    let problem = format!("Guests cannot run here: {error}");
    [problem].into_iter().chain(advice.into_iter().map(|line| format!("  {line}"))).collect()
}

fn missing_device() -> Vec<String> {
    let flags = hardware::cpu_info("flags").unwrap_or_default();
    let has = |flag| flags.split(' ').any(|it| it == flag);
    let module = if has("vmx") { "kvm_intel" } else { "kvm_amd" };
    let first = match has("vmx") || has("svm") {
        true => format!("Load the driver: sudo modprobe {module}"),
        false => "The processor offers no virtualization. Turn on VT-x or SVM in the firmware, or \
                  nested virtualization for this VM; then sudo modprobe kvm_intel, or kvm_amd."
            .into(),
    };
    vec![first, "In a container, pass the device in: docker run --device /dev/kvm".into()]
}

fn forbidden_device() -> Vec<String> {
    let device = fs::metadata("/dev/kvm").ok();
    let first = match device.filter(|device| device.gid() != 0 && device.mode() & 0o060 == 0o060) {
        Some(device) => format!("Join its group: sudo usermod -aG {} $USER", device.gid()),
        None => "Open it to a group, and join that: sudo chgrp kvm /dev/kvm && \
                 sudo chmod 660 /dev/kvm && sudo usermod -aG kvm $USER"
            .into(),
    };
    let container = "In a container: docker run --device /dev/kvm --group-add GROUP";
    vec![first, "A new group counts from your next login.".into(), container.into()]
}

fn findings(traits: Traits) -> Vec<String> {
    let Hardware { cpu, cores, kernel, kvm } = Hardware::new(traits);
    let huge_pages = match fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled") {
        Ok(setting) if !setting.contains("[never]") => "on",
        _ => "off, so programs with large heaps are slower",
    };
    let confinement = match landlock_version() {
        ..1 => "seccomp alone, as this kernel has no Landlock".into(),
        1 => "seccomp; Landlock 1 only in runs with no writable mount, and not for ports".into(),
        version @ ..4 => format!("seccomp, and Landlock {version}, which does not limit ports"),
        version => format!("seccomp and Landlock {version}"),
    };
    let rdtsc = if traits.traps_rdtsc { "closed" } else { "open: this KVM cannot trap it" };
    let rdrand = match traits.traps_rdrand {
        true => "closed",
        false => "open: a program that uses it does not repeat",
    };
    let paging = match traits.has_nested_paging {
        true => "nested",
        false => "shadow, so page faults and new processes cost more",
    };
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let settings = [read("/proc/self/mounts"), read("/sys/module/kvm/parameters/nx_huge_pages")];
    let new_guests = match stalls_in_cgroup_code(&kernel, &settings) {
        true => {
            "slow: this kernel can stall each for tens of milliseconds. To end that, sudo mount -o \
             remount,favordynmods /sys/fs/cgroup; or, if the processor has no iTLB multihit flaw, \
             boot with kvm.nx_huge_pages=never"
        }
        false => "no known stall",
    };
    vec![
        "Guests can run here: /dev/kvm works, and a test program ran in one.".into(),
        format!("  processor    {cpu}, {}", text::counted(cores, "core")),
        format!("  kernel       {kernel}"),
        format!("  KVM          {kvm}"),
        format!("  paging       {paging}"),
        format!("  new guests   {new_guests}"),
        format!("  huge pages   {huge_pages}"),
        format!("  confinement  {confinement}"),
        "Channels under --scheduler lockstep:".into(),
        format!("  rdtsc        {rdtsc}"),
        format!("  rdrand       {rdrand}"),
        "  run time     open: whoever starts seif sees how long it takes".into(),
        "  speculation  open, as far as the processor and the kernel leave it".into(),
    ]
}

/// From Linux 6.0 to 6.11, making a VM moves a thread of KVM's between cgroups, which waits for an
/// RCU grace period. `favordynmods` ends the wait, and `nx_huge_pages=never` leaves out the thread.
fn stalls_in_cgroup_code(kernel: &str, [mounts, nx_huge_pages]: &[String; 2]) -> bool {
    let minor = kernel.strip_prefix("Linux 6.").and_then(|rest| {
        rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse::<u32>().ok()
    });
    let is_mended = mounts.contains("favordynmods") || nx_huge_pages.trim() == "never";
    minor.is_some_and(|minor| minor < 12) && !is_mended
}

fn landlock_version() -> i64 {
    const VERSION: u32 = 1;
    // SAFETY: with this flag and no attributes, the call only reports a number.
    unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, VERSION) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stall_is_named_on_the_kernels_that_have_it_until_it_is_mended() {
        let stalls = |kernel, mounts: &str, nx_huge_pages: &str| {
            super::stalls_in_cgroup_code(kernel, &[mounts.into(), nx_huge_pages.into()])
        };
        let kernels = ["Linux 5.15.0-9", "Linux 6.1.0-28", "Linux 6.11-rc1", "Linux 6.12.9"];
        assert_eq!(kernels.map(|kernel| stalls(kernel, "", "N\n")), [false, true, true, false]);
        assert!(!stalls("Linux 6.8.0", "none /sys/fs/cgroup cgroup2 rw,favordynmods 0 0", "N\n"));
        assert!(!stalls("Linux 6.8.0", "", "never\n"));
    }
}
