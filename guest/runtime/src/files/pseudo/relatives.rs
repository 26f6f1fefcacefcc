//! The folders in `/proc` of the other processes of the reader's tree. The host tells of their names,
//! arguments and places in the tree, and not of their threads or of what they use.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use seif_abi::file::{GID, UID};

use super::Entry::{self, Fixed, Folder, OfOwner, ProgramOfOwner, ThreadsOfOwner};
use super::Table;
use crate::kernel::Context;
use crate::kernel::process::title::Title;
use crate::platform::host::process::Identity;
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result};

pub(super) const PROCESS: Entry = Folder(FILES);
pub(super) const THREAD: Entry = Folder(FILES.split_at(1).1);

/// A thread's folder has all of these but the first.
const FILES: Table = &[
    ("task", ThreadsOfOwner),
    ("cgroup", Fixed("0::/\n")),
    ("cmdline", OfOwner(|_, pid| Ok(Title::of(pid)?.0.arguments))),
    ("comm", OfOwner(|_, pid| Ok([&Title::of(pid)?.0.name[..], b"\n"].concat()))),
    ("exe", ProgramOfOwner),
    ("stat", OfOwner(stat)),
    ("statm", Fixed("0 0 0 0 0 0 0\n")),
    ("status", OfOwner(status)),
];

pub(super) fn program(pid: Pid) -> Result<Vec<u8>> {
    Some(Title::of(pid)?.0.program).filter(|path| path.starts_with(b"/")).ok_or(Errno::ENOENT)
}

fn stat(_: &mut Context, pid: Pid) -> Result<Vec<u8>> {
    let ((title, is_blocked), identity) = (Title::of(pid)?, host::process::identity(pid)?);
    let Identity { parent, group, session } = identity;
    let (name, state) = (String::from_utf8_lossy(&title.name), if is_blocked { 'S' } else { 'R' });
    let (faults_and_times, rest) = (" 0".repeat(9), " 0".repeat(32));
    let place = format!("{pid} ({name}) {state} {parent} {group} {session} 0 -1");
    Ok(format!("{place}{faults_and_times} 20 0 1{rest}\n").into())
}

fn status(_: &mut Context, pid: Pid) -> Result<Vec<u8>> {
    let ((title, is_blocked), parent) = (Title::of(pid)?, host::process::identity(pid)?.parent);
    let name = String::from_utf8_lossy(&title.name);
    let state = if is_blocked { "S (sleeping)" } else { "R (running)" };
    Ok(format!(
        "Name:\t{name}\nState:\t{state}\nTgid:\t{pid}\nPid:\t{pid}\nPPid:\t{parent}\nTracerPid:\t0\n\
         Uid:\t{UID}\t{UID}\t{UID}\t{UID}\nGid:\t{GID}\t{GID}\t{GID}\t{GID}\nGroups:\t\nThreads:\t1\n"
    )
    .into())
}
