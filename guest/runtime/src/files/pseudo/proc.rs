//! `/proc`, and its folders for the reader and the reader's threads.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::ops::Range;

use seif_abi::file::{GID, UID};
use seif_abi::layout::{PAGE, USER_END};

use super::Entry::{self, Fixed, Folder, Link, Numbered, OfOwner, Open, Text, ThreadName};
use super::{Table, relatives};
use crate::kernel::Context;
use crate::kernel::file::Fd;
use crate::kernel::process::{Program, identity};
use crate::kernel::thread::Thread;
use crate::kernel::time::usage::{self, TICK};
use crate::platform::host::process::Identity;
use crate::platform::host::task::TaskUsage;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Narrow, Result, UserPtr};

/// A thread's folder has all of these but the first.
const FILES: Table = &[
    ("task", Numbered(&[], "", |cx| cx.tids().map(|tid| tid.0).collect(), thread_folder)),
    ("auxv", Text(|cx| program_memory(&cx.process().program.auxv))),
    ("cgroup", Fixed("0::/\n")),
    ("cmdline", Text(|cx| program_memory(&cx.process().program.arguments))),
    ("comm", ThreadName),
    ("cwd", Open(Fd::CWD)),
    ("environ", Text(|cx| program_memory(&cx.process().program.environment))),
    ("exe", Link(|cx| cx.process().program.path.clone())),
    (
        "fd",
        Numbered(&[], "", |cx| cx.files().iter().map(|(fd, _)| fd.0).collect(), |fd| Open(Fd(fd))),
    ),
    ("maps", Text(|cx| Ok(cx.memory.describe()))),
    ("mountinfo", Text(mountinfo)),
    ("mounts", Text(mounts)),
    ("root", Link(|_| b"/".into())),
    ("stat", OfOwner(stat)),
    ("statm", Text(statm)),
    ("status", OfOwner(status)),
];

/// The type and place of each file system that every task has. Mounts count as part of the root.
const MOUNTS: [(&str, &str); 5] =
    [("seif", "/"), ("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", "/dev"), ("tmpfs", "/tmp")];

/// The folder of a process. The reader's own is wanted often, and needs no call.
pub(super) fn find(cx: &Context, pid: Pid) -> Option<Entry> {
    let exists = pid == cx.process().pid() || pid.0 > 0 && host::process::title(pid).is_ok();
    exists.then(|| folder(cx, pid))
}

/// Each process's pid and folder.
pub(super) fn all(cx: &Context) -> Vec<(i32, Entry)> {
    host::process::relatives().into_iter().map(|pid| (pid.0, folder(cx, pid))).collect()
}

fn folder(cx: &Context, pid: Pid) -> Entry {
    if pid == cx.process().pid() { Folder(FILES) } else { relatives::PROCESS }
}

/// The process or thread that a path is about, which is its last number.
pub(super) fn owner(path: &[u8]) -> Pid {
    let mut names = path.rsplit(|&byte| byte == b'/');
    Pid(names.find_map(|name| str::from_utf8(name).ok()?.parse().ok()).unwrap_or(0))
}

/// One of the reader's threads.
pub(super) fn thread(cx: &Context, tid: Pid) -> Result<&Thread> {
    Ok(&cx.scheduler[cx.find_thread(tid).ok_or(Errno::ESRCH)?])
}

fn thread_folder(_tid: i32) -> Entry {
    Folder(&FILES[1..])
}

fn program_memory(range: &Range<u64>) -> Result<Vec<u8>> {
    UserPtr::new(range.start).read_vec((range.end - range.start).usize())
}

fn stat(cx: &mut Context, id: Pid) -> Result<Vec<u8>> {
    let TaskUsage { cpu, memory, .. } = host::task::usage()?;
    let later_thread = cx.find_thread(id).filter(|_| id != cx.process().pid());
    let cpu = later_thread.map_or(cpu, |thread| usage::thread_time(cx, thread));
    let Identity { parent, group, session } = identity::of(cx, Pid::CALLER)?;
    let name = String::from_utf8_lossy(thread(cx, id)?.name());
    let (ticks, threads, pages) = (cpu / TICK, cx.tids().count(), memory / PAGE);
    let Program { arguments, environment, auxv, .. } = &cx.process().program;
    // glibc and the JVM look for the mapping that holds this address.
    let stack = if auxv.is_empty() { USER_END - PAGE } else { auxv.start };
    let mut text = format!("{id} ({name}) R {parent} {group} {session} 0 -1 0 0 0 0 0 ");
    let _ = write!(text, "{ticks} 0 0 0 20 0 {threads} 0 0 {memory} {pages} {} ", u64::MAX);
    let _ = write!(text, "0 0 {stack} 0 0 0 0 0 0 0 0 0 17 0 0 0 0 0 0 0 0 0 ");
    let _ = write!(text, "{} {} ", arguments.start, arguments.end);
    let _ = writeln!(text, "{} {} 0", environment.start, environment.end);
    Ok(text.into())
}

fn statm(_: &mut Context) -> Result<Vec<u8>> {
    let pages = host::task::usage()?.memory / PAGE;
    Ok(format!("{pages} {pages} 0 0 0 {pages} 0\n").into())
}

fn status(cx: &mut Context, id: Pid) -> Result<Vec<u8>> {
    let usage = host::task::usage()?;
    let (used, peak) = (usage.memory >> 10, usage.peak_memory >> 10);
    let parent = identity::parent(cx).unwrap_or(Pid::INIT);
    let (pid, threads) = (cx.process().pid(), cx.tids().count());
    let (name, umask) = (String::from_utf8_lossy(thread(cx, id)?.name()), cx.files().umask);
    let (blocked, signals) = (thread(cx, id)?.signals.mask().0, &cx.process().signals);
    let (ignored, caught) = (signals.ignored().0, signals.caught().0);
    let affinity = cx.scheduler.affinity(cx.find_thread(id).ok_or(Errno::ESRCH)?);
    let (mask, list) = (super::sys::cpu_mask(affinity), super::sys::cpu_list(affinity));
    Ok(format!(
        "Name:\t{name}\nUmask:\t{umask:04o}\nState:\tR (running)\nTgid:\t{pid}\nPid:\t{id}\n\
         PPid:\t{parent}\nTracerPid:\t0\nUid:\t{UID}\t{UID}\t{UID}\t{UID}\n\
         Gid:\t{GID}\t{GID}\t{GID}\t{GID}\nGroups:\t\nVmPeak:\t{peak:8} kB\nVmSize:\t{used:8} kB\n\
         VmHWM:\t{peak:8} kB\nVmRSS:\t{used:8} kB\nThreads:\t{threads}\n\
         SigBlk:\t{blocked:016x}\nSigIgn:\t{ignored:016x}\nSigCgt:\t{caught:016x}\n\
         Cpus_allowed:\t{mask}\nCpus_allowed_list:\t{list}\n"
    )
    .into())
}

fn mounts(_: &mut Context) -> Result<Vec<u8>> {
    Ok(MOUNTS.map(|(kind, at)| format!("{kind} {at} {kind} rw 0 0\n")).concat().into())
}

fn mountinfo(_: &mut Context) -> Result<Vec<u8>> {
    let line = |(id, (kind, at))| format!("{id} 1 0:{id} / {at} rw - {kind} {kind} rw\n");
    Ok((1..).zip(MOUNTS).map(line).collect::<String>().into())
}
