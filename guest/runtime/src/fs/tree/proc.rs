//! `/proc`. It shows one process, the reader.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::arch::x86_64::__cpuid;
use core::fmt::Write;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::file::{GID, UID};
use seif_abi::layout::{PAGE, USER_END};
use seif_abi::{process::IDENTITY, task};

use super::Entry::{self, Fixed, Folder, Link, Numbered, Open, Text};
use super::Table;
use crate::errno::Result;
use crate::fs::context;
use crate::num::Narrow;
use crate::system::{HOST_NAME, RELEASE, VERSION};
use crate::time::{self, SECOND};
use crate::user::Ptr;
use crate::{host, memory, process, random, thread};

/// Nanoseconds in one of the ticks that `/proc` counts.
const TICK: u64 = SECOND / 100;

pub(super) const ROOT: Entry = Numbered(MACHINE, || vec![process::pid()], |_| PROCESS);

const MACHINE: Table = &[
    ("cpuinfo", Text(cpuinfo)),
    ("filesystems", Fixed("nodev\tproc\nnodev\tsysfs\nnodev\ttmpfs\n")),
    ("loadavg", Fixed("0.00 0.00 0.00 1/1 1\n")),
    ("meminfo", Text(meminfo)),
    ("mounts", Link(|| b"self/mounts".into())),
    ("self", Link(|| format!("{}", process::pid()).into())),
    ("stat", Text(machine_stat)),
    ("sys", SETTINGS),
    ("thread-self", Link(|| format!("{}/task/{}", process::pid(), thread::tid()).into())),
    ("uptime", Text(uptime)),
    ("version", Text(|| Ok(format!("Linux version {RELEASE} {VERSION}\n").into_bytes()))),
];

const SETTINGS: Entry = Folder(&[
    ("fs", Folder(&[("pipe-max-size", Fixed("1048576\n"))])),
    (
        "kernel",
        Folder(&[
            ("hostname", Text(|| Ok(format!("{HOST_NAME}\n").into_bytes()))),
            ("ngroups_max", Fixed("65536\n")),
            ("osrelease", Text(|| Ok(format!("{RELEASE}\n").into_bytes()))),
            ("ostype", Fixed("Linux\n")),
            ("random", Folder(&[("uuid", Text(uuid))])),
        ]),
    ),
    ("net", Folder(&[("core", Folder(&[("somaxconn", Fixed("4096\n"))]))])),
    ("vm", Folder(&[("max_map_count", Fixed("65530\n")), ("overcommit_memory", Fixed("1\n"))])),
]);

const PROCESS: Entry = Folder(FILES);

/// A thread's folder has all of these but the first.
const FILES: Table = &[
    ("task", Numbered(&[], thread::tids, thread_folder)),
    ("auxv", Text(|| program_memory(|program| &program.auxv))),
    ("cgroup", Fixed("0::/\n")),
    ("cmdline", Text(|| program_memory(|program| &program.arguments))),
    ("comm", Text(|| Ok([&process::name()[..], b"\n"].concat()))),
    ("cwd", Open(None)),
    ("environ", Text(|| program_memory(|program| &program.environment))),
    ("exe", Link(|| process::current().program.borrow().path.clone())),
    ("fd", Numbered(&[], descriptors, |fd| Open(Some(fd)))),
    ("maps", Text(|| Ok(memory::maps()))),
    ("mountinfo", Text(mountinfo)),
    ("mounts", Text(mounts)),
    ("root", Link(|| b"/".into())),
    ("stat", Text(stat)),
    ("statm", Text(statm)),
    ("status", Text(status)),
];

/// The type and place of each file system that every task has. Mounts count as part of the root.
const MOUNTS: [(&str, &str); 5] =
    [("seif", "/"), ("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", "/dev"), ("tmpfs", "/tmp")];

fn thread_folder(_tid: i32) -> Entry {
    Folder(&FILES[1..])
}

fn descriptors() -> Vec<i32> {
    context::with(|context| context.open().map(|(fd, _)| (fd as u64).i32()).collect())
}

fn program_memory(which: fn(&process::Program) -> &Range<u64>) -> Result<Vec<u8>> {
    let range = which(&process::current().program.borrow()).clone();
    Ptr::new(range.start).read_vec((range.end - range.start).usize())
}

/// What [`task::USAGE`] says, in ticks and KiB.
struct Usage {
    ticks: u64,
    used: u64,
    peak: u64,
    limit: u64,
}

fn usage() -> Result<Usage> {
    let [cpu, used, peak, limit, _] = host::call(task::USAGE, [])?;
    Ok(Usage { ticks: cpu / TICK, used: used >> 10, peak: peak >> 10, limit: limit >> 10 })
}

fn name() -> String {
    String::from_utf8_lossy(&process::name()).into_owned()
}

fn stat() -> Result<Vec<u8>> {
    let Usage { ticks, used, .. } = usage()?;
    let [pid, parent, group, session, _] =
        host::call(IDENTITY, [i64::from(process::pid()).cast_unsigned()])?;
    let (threads, bytes) = (thread::tids().len(), used << 10);
    let program = process::current().program.borrow().clone();
    let (arguments, environment) = (&program.arguments, &program.environment);
    // glibc and the JVM look for the mapping that holds this address.
    let stack = if program.auxv.is_empty() { USER_END - PAGE } else { program.auxv.start };
    let mut text = format!("{pid} ({}) R {parent} {group} {session} 0 -1 0 0 0 0 0 ", name());
    let _ = write!(text, "{ticks} 0 0 0 20 0 {threads} 0 0 {bytes} {} {} ", bytes / PAGE, u64::MAX);
    let _ = write!(text, "0 0 {stack} 0 0 0 0 0 0 0 0 0 17 0 0 0 0 0 0 0 0 0 ");
    let _ = write!(text, "{} {} ", arguments.start, arguments.end);
    let _ = writeln!(text, "{} {} 0", environment.start, environment.end);
    Ok(text.into())
}

fn statm() -> Result<Vec<u8>> {
    let pages = (usage()?.used << 10) / PAGE;
    Ok(format!("{pages} {pages} 0 0 0 {pages} 0\n").into())
}

fn status() -> Result<Vec<u8>> {
    let Usage { used, peak, .. } = usage()?;
    let (pid, parent, threads) = (process::pid(), process::parent_pid(), thread::tids().len());
    let (name, umask) = (name(), context::with(|context| context.umask));
    let (blocked, signals) = (thread::current().signals.mask.get(), &process::current().signals);
    let (ignored, caught) = (signals.ignored(), signals.caught());
    Ok(format!(
        "Name:\t{name}\nUmask:\t{umask:04o}\nState:\tR (running)\nTgid:\t{pid}\nPid:\t{pid}\n\
         PPid:\t{parent}\nTracerPid:\t0\nUid:\t{UID}\t{UID}\t{UID}\t{UID}\n\
         Gid:\t{GID}\t{GID}\t{GID}\t{GID}\nGroups:\t\nVmPeak:\t{peak:8} kB\nVmSize:\t{used:8} kB\n\
         VmHWM:\t{peak:8} kB\nVmRSS:\t{used:8} kB\nThreads:\t{threads}\n\
         SigBlk:\t{blocked:016x}\nSigIgn:\t{ignored:016x}\nSigCgt:\t{caught:016x}\nCpus_allowed:\t1\n\
         Cpus_allowed_list:\t0\n"
    )
    .into())
}

fn mounts() -> Result<Vec<u8>> {
    Ok(MOUNTS.map(|(kind, at)| format!("{kind} {at} {kind} rw 0 0\n")).concat().into())
}

fn mountinfo() -> Result<Vec<u8>> {
    let line = |(id, (kind, at))| format!("{id} 1 0:{id} / {at} rw - {kind} {kind} rw\n");
    Ok((1..).zip(MOUNTS).map(line).collect::<String>().into())
}

fn meminfo() -> Result<Vec<u8>> {
    let Usage { used, limit, .. } = usage()?;
    let free = limit.saturating_sub(used);
    let sizes = [("MemTotal:", limit), ("MemFree:", free), ("MemAvailable:", free)];
    let zeros = ["Buffers:", "Cached:", "SwapTotal:", "SwapFree:"].map(|name| (name, 0));
    let lines =
        sizes.into_iter().chain(zeros).map(|(name, size)| format!("{name:16}{size:8} kB\n"));
    Ok(lines.collect::<String>().into())
}

fn machine_stat() -> Result<Vec<u8>> {
    let busy = usage()?.ticks;
    let times = format!("{busy} 0 0 {} 0 0 0 0 0 0", (time::now() / TICK).saturating_sub(busy));
    let start = time::epoch() / SECOND;
    Ok(format!("cpu  {times}\ncpu0 {times}\nintr 0\nctxt 0\nbtime {start}\nprocesses 1\n").into())
}

fn uptime() -> Result<Vec<u8>> {
    let ticks = time::now() / TICK;
    Ok(format!("{}.{:02} 0.00\n", ticks / 100, ticks % 100).into())
}

fn uuid() -> Result<Vec<u8>> {
    let mut bytes = [0; 16];
    random::fill(&mut bytes);
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    let hex = format!("{:032x}", u128::from_be_bytes(bytes));
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &hex[group]);
    Ok((groups.join("-") + "\n").into())
}

fn cpuinfo() -> Result<Vec<u8>> {
    let text = |words: &[u32]| -> String {
        let bytes = words.iter().flat_map(|word| word.to_le_bytes());
        bytes.take_while(|&byte| byte != 0).map(char::from).collect()
    };
    let (maker, basic, extended) = (__cpuid(0), __cpuid(1), __cpuid(7));
    let vendor = text(&[maker.ebx, maker.edx, maker.ecx]);
    let brand = [2, 3, 4].map(|leaf| __cpuid(0x8000_0000 + leaf));
    let brand = text(brand.map(|it| [it.eax, it.ebx, it.ecx, it.edx]).as_flattened());
    #[rustfmt::skip]
    let features: [(u32, &[(u32, &str)]); 3] = [
        (basic.edx, &[(0, "fpu"), (4, "tsc"), (8, "cx8"), (15, "cmov"), (23, "mmx"), (24, "fxsr"),
            (25, "sse"), (26, "sse2")]),
        (basic.ecx, &[(0, "pni"), (1, "pclmulqdq"), (9, "ssse3"), (12, "fma"), (13, "cx16"),
            (19, "sse4_1"), (20, "sse4_2"), (22, "movbe"), (23, "popcnt"), (25, "aes"),
            (26, "xsave"), (28, "avx"), (29, "f16c")]),
        (extended.ebx, &[(3, "bmi1"), (5, "avx2"), (8, "bmi2"), (16, "avx512f"), (17, "avx512dq"),
            (28, "avx512cd"), (29, "sha_ni"), (30, "avx512bw"), (31, "avx512vl")]),
    ];
    let mut flags = String::from("lm");
    for (word, bits) in features {
        for (_, name) in bits.iter().filter(|(bit, _)| word >> bit & 1 != 0) {
            let _ = write!(flags, " {name}");
        }
    }
    let khz = host::info().tsc_khz.load(Relaxed);
    Ok(format!(
        "processor\t: 0\nvendor_id\t: {vendor}\nmodel name\t: {}\ncpu MHz\t\t: {}.{:03}\n\
         physical id\t: 0\nsiblings\t: 1\ncore id\t\t: 0\ncpu cores\t: 1\nflags\t\t: {flags}\n\n",
        brand.trim(),
        khz / 1000,
        khz % 1000,
    )
    .into())
}
