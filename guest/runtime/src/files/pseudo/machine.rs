//! The files of `/proc` that describe the machine, as a task sees it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::arch::x86_64::__cpuid;
use core::fmt::Write;

use super::Entry::{self, Fixed, Folder, Link, Text};
use super::Table;
use crate::kernel::time::usage::TICK;
use crate::kernel::{Context, HOST_NAME, RELEASE, VERSION};
use crate::platform::cpu::vcpu;
use crate::platform::{Result, SECOND, clock, host};

pub(super) const FILES: Table = &[
    ("cpuinfo", Text(cpuinfo)),
    ("filesystems", Fixed("nodev\tproc\nnodev\tsysfs\nnodev\ttmpfs\n")),
    ("loadavg", Fixed("0.00 0.00 0.00 1/1 1\n")),
    ("meminfo", Text(meminfo)),
    ("mounts", Link(|_| b"self/mounts".into())),
    ("self", Link(|cx| format!("{}", cx.process().pid()).into())),
    ("stat", Text(stat)),
    ("sys", SETTINGS),
    ("thread-self", Link(|cx| format!("{}/task/{}", cx.process().pid(), cx.thread().tid()).into())),
    ("uptime", Text(uptime)),
    ("version", Text(|_| Ok(format!("Linux version {RELEASE} {VERSION}\n").into_bytes()))),
];

const SETTINGS: Entry = Folder(&[
    (
        "fs",
        Folder(&[
            (
                "inotify",
                Folder(&[
                    ("max_queued_events", Fixed("16384\n")),
                    ("max_user_watches", Fixed("8192\n")),
                ]),
            ),
            ("pipe-max-size", Fixed("1048576\n")),
        ]),
    ),
    (
        "kernel",
        Folder(&[
            ("hostname", Text(|_| Ok(format!("{HOST_NAME}\n").into_bytes()))),
            ("ngroups_max", Fixed("65536\n")),
            ("osrelease", Text(|_| Ok(format!("{RELEASE}\n").into_bytes()))),
            ("ostype", Fixed("Linux\n")),
            ("random", Folder(&[("uuid", Text(uuid))])),
        ]),
    ),
    ("net", Folder(&[("core", Folder(&[("somaxconn", Fixed("4096\n"))]))])),
    ("vm", Folder(&[("max_map_count", Fixed("65530\n")), ("overcommit_memory", Fixed("1\n"))])),
]);

fn meminfo(_: &mut Context) -> Result<Vec<u8>> {
    let usage = host::task::usage()?;
    let limit = usage.memory_limit >> 10;
    let free = limit.saturating_sub(usage.memory >> 10);
    let sizes = [("MemTotal:", limit), ("MemFree:", free), ("MemAvailable:", free)];
    let zeros = ["Buffers:", "Cached:", "SwapTotal:", "SwapFree:"].map(|name| (name, 0));
    let lines =
        sizes.into_iter().chain(zeros).map(|(name, size)| format!("{name:16}{size:8} kB\n"));
    Ok(lines.collect::<String>().into())
}

/// The task's time is shown as spread evenly over its CPUs.
fn stat(_: &mut Context) -> Result<Vec<u8>> {
    let (busy, count) = (host::task::usage()?.cpu / TICK, vcpu::max_count() as u64);
    let idle = (clock::now() / TICK * count).saturating_sub(busy);
    let times = |part: u64| format!("{} 0 0 {} 0 0 0 0 0 0\n", busy / part, idle / part);
    let each: String = (0..count).map(|cpu| format!("cpu{cpu} {}", times(count))).collect();
    let (all, start) = (times(1), clock::epoch() / SECOND);
    Ok(format!("cpu  {all}{each}intr 0\nctxt 0\nbtime {start}\nprocesses 1\n").into())
}

fn uptime(_: &mut Context) -> Result<Vec<u8>> {
    let ticks = clock::now() / TICK;
    Ok(format!("{}.{:02} 0.00\n", ticks / 100, ticks % 100).into())
}

fn uuid(cx: &mut Context) -> Result<Vec<u8>> {
    let mut bytes: [u8; 16] = cx.random.bytes();
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    let hex = format!("{:032x}", u128::from_be_bytes(bytes));
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &hex[group]);
    Ok((groups.join("-") + "\n").into())
}

fn cpuinfo(_: &mut Context) -> Result<Vec<u8>> {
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
    let (khz, count, brand) = (host::tsc_khz(), vcpu::max_count(), brand.trim());
    let describe = |cpu| {
        format!(
            "processor\t: {cpu}\nvendor_id\t: {vendor}\nmodel name\t: {brand}\n\
             cpu MHz\t\t: {}.{:03}\nphysical id\t: 0\nsiblings\t: {count}\ncore id\t\t: {cpu}\n\
             cpu cores\t: {count}\nflags\t\t: {flags}\n\n",
            khz / 1000,
            khz % 1000,
        )
    };
    Ok((0..count).map(describe).collect::<String>().into())
}
