//! The folders in `/proc` of the other processes of the reader's tree. The host tells of their
//! [titles](Title) and places in the tree, and not of what they use.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use seif_abi::file::{GID, UID};

use super::Entry::{self, Fixed, Folder, Forbidden, OfRelative, ProgramOfOwner, ThreadsOfOwner};
use super::{Table, proc};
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
    ("cmdline", OfRelative(|it| Ok(it.title.arguments))),
    ("comm", OfRelative(|it| Ok([&it.title.name[..], b"\n"].concat()))),
    ("cwd", Forbidden),
    ("environ", Forbidden),
    ("exe", ProgramOfOwner),
    ("fd", Forbidden),
    ("maps", Forbidden),
    ("stat", OfRelative(stat)),
    ("statm", Fixed("0 0 0 0 0 0 0\n")),
    ("status", OfRelative(status)),
];

/// Another process, or one of its threads.
pub(super) struct Relative {
    pid: Pid,
    tid: Pid,
    /// With the name of this thread.
    title: Title,
    /// Whether all of the process's threads are.
    is_blocked: bool,
}

impl Relative {
    /// The one that a path is about.
    pub fn at(path: &[u8]) -> Result<Self> {
        let process_folder = path.split_inclusive(|&byte| byte == b'/').nth(2).unwrap_or_default();
        let (pid, tid) = (proc::owner(process_folder), proc::owner(path));
        let (mut title, is_blocked) = Title::of(pid)?;
        if tid != pid {
            let thread =
                title.listed_threads.iter().find(|it| it.tid == tid).ok_or(Errno::ESRCH)?;
            title.name = thread.name.into_iter().take_while(|&byte| byte != 0).collect();
        }
        Ok(Self { pid, tid, title, is_blocked })
    }

    pub fn program(self) -> Result<Vec<u8>> {
        Some(self.title.program).filter(|path| path.starts_with(b"/")).ok_or(Errno::ENOENT)
    }
}

/// The ids in a `task` folder.
pub(super) fn threads(path: &[u8]) -> Vec<i32> {
    let Ok(Relative { pid, title, .. }) = Relative::at(path) else { return Vec::new() };
    title.listed_threads.iter().map(|it| it.tid.0).chain([pid.0]).collect()
}

fn stat(Relative { pid, tid, title, is_blocked }: Relative) -> Result<Vec<u8>> {
    let Identity { parent, group, session } = host::process::identity(pid)?;
    let (name, state) = (String::from_utf8_lossy(&title.name), if is_blocked { 'S' } else { 'R' });
    let (faults_and_times, rest) = (" 0".repeat(9), " 0".repeat(32));
    let place = format!("{tid} ({name}) {state} {parent} {group} {session} 0 -1");
    let threads = title.later_threads.saturating_add(1);
    Ok(format!("{place}{faults_and_times} 20 0 {threads}{rest}\n").into())
}

fn status(Relative { pid, tid, title, is_blocked }: Relative) -> Result<Vec<u8>> {
    let parent = host::process::identity(pid)?.parent;
    let (name, threads) =
        (String::from_utf8_lossy(&title.name), title.later_threads.saturating_add(1));
    let state = if is_blocked { "S (sleeping)" } else { "R (running)" };
    Ok(format!(
        "Name:\t{name}\nState:\t{state}\nTgid:\t{pid}\nPid:\t{tid}\nPPid:\t{parent}\nTracerPid:\t0\n\
         Uid:\t{UID}\t{UID}\t{UID}\t{UID}\nGid:\t{GID}\t{GID}\t{GID}\t{GID}\nGroups:\t\n\
         Threads:\t{threads}\n"
    )
    .into())
}
