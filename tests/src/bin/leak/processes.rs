//! Linux's processes, signals and pipes.

use std::fs;
use std::io::{Read, Write, pipe};
use std::mem::forget;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{self, Pid, Signal, WaitOptions};

use crate::calls::exit;
use crate::spy::*;

crate::channels![
    signal,
    uncatchable_signal,
    probe_by_pid,
    fork_status,
    risen_parent,
    process_title,
    pipe_write,
    pipe_drain,
    pipe_size,
    close_writer,
    close_reader,
    socket_shutdown,
    shared_memory,
];

/// Runs `body` in a child, which exits with its result.
pub fn fork(body: impl FnOnce() -> i32) -> i32 {
    // SAFETY: this program has one thread.
    match unsafe { libc::fork() } {
        0 => exit(body()),
        pid => pid,
    }
}

pub fn readiness(end: impl AsFd) {
    let mut watched = [PollFd::new(&end, PollFlags::IN | PollFlags::OUT | PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).unwrap();
    println!("{:?} {:?}", watched[0].revents(), rustix::io::ioctl_fionread(&end));
}

fn signal_observer(signal: Signal) {
    let (pid, group) = (process::getpid(), process::getpgrp());
    // The spy is in the group too, so its second shot ends it.
    let spy = Spy::mortal(|| {
        |secret: bool| {
            let _ = secret.then(|| process::kill_process(pid, signal));
            let _ = secret.then(|| process::kill_process_group(group, signal));
        }
    });
    spy.act();
    println!("alive");
}

fn signal() {
    signal_observer(Signal::TERM);
}

fn uncatchable_signal() {
    signal_observer(Signal::KILL);
}

fn probe_by_pid() {
    let spy = quitter();
    spy.act();
    let pid = Pid::from_raw(spy.pid).unwrap();
    println!("{:?}", process::test_kill_process(pid));
    println!("{:?}", process::test_kill_process_group(pid));
    println!("{:?} {:?}", process::getpgid(Some(pid)), process::getsid(Some(pid)));
    println!("{:?}", process::setpgid(None, Some(pid)));
    println!("{:?}", fs::read_to_string(format!("/proc/{}/stat", spy.pid)).is_ok());
    println!("{}", fs::read_dir("/proc").unwrap().count());
}

fn fork_status() {
    fork(|| fs::read("/secret/bit").map_or(99, |bit| bit[0].into()));
    println!("{:?}", process::wait(WaitOptions::empty()));
    Spy::new(|_| ()).act();
}

/// A child watches for its parent's end, and the parent tries to kill it.
fn risen_parent() {
    let spy = Spy::mortal(|| {
        let parent = process::getpid();
        let (reader, writer) = pipe().unwrap();
        // SAFETY: this program has one thread.
        let child = unsafe { libc::fork() };
        if child == 0 {
            drop(writer);
            await_spy();
            println!("{:?} {:?}", process::getppid(), process::test_kill_process(parent));
            readiness(reader);
            exit(0);
        }
        move |secret: bool| {
            forget(writer);
            let _ =
                secret.then(|| process::kill_process(Pid::from_raw(child).unwrap(), Signal::KILL));
        }
    });
    spy.release();
}

/// A child looks at its parent, which takes its name from the secret.
fn process_title() {
    let spy = Spy::prepared(|| {
        let parent = std::process::id();
        fork(|| {
            await_spy();
            let name = fs::read_to_string(format!("/proc/{parent}/comm"));
            println!("{name:?} {}", fs::read_dir("/proc").unwrap().count());
            0
        });
        |secret| rustix::thread::set_name(if secret { c"one" } else { c"nil" }).unwrap()
    });
    spy.release();
}

fn pipe_write() {
    let (reader, mut writer) = pipe().unwrap();
    if_secret(|| _ = writer.write(b"1"));
    readiness(reader);
}

fn pipe_drain() {
    let (mut reader, mut writer) = pipe().unwrap();
    writer.write_all(b"abc").unwrap();
    rustix::io::ioctl_fionbio(&reader, true).unwrap();
    if_secret(|| _ = reader.read(&mut [0]));
    readiness(reader);
}

fn pipe_size() {
    let (reader, _writer) = pipe().unwrap();
    if_secret(|| _ = rustix::pipe::fcntl_setpipe_size(&reader, 4096));
    println!("{:?}", rustix::pipe::fcntl_getpipe_size(&reader));
}

fn close_writer() {
    let (reader, writer) = pipe().unwrap();
    Spy::new(|secret| if secret { drop(writer) } else { forget(writer) }).act();
    readiness(reader);
}

fn close_reader() {
    let (reader, mut writer) = pipe().unwrap();
    Spy::new(|secret| if secret { drop(reader) } else { forget(reader) }).act();
    println!("{:?}", writer.write(b"anyone?"));
}

fn socket_shutdown() {
    let (one, other) = UnixStream::pair().unwrap();
    if_secret(|| _ = other.shutdown(Shutdown::Both));
    readiness(one);
}

/// The spy stores to a mapping of its own, made while it was public, and to those it has inherited.
fn shared_memory() {
    use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync};
    let map = |path, flags| {
        let file = fs::File::options().read(true).write(true).open(path).unwrap();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: it makes a new mapping.
        unsafe { mmap(std::ptr::null_mut(), 1, access, flags, &file, 0) }.map(|at| at.cast::<u8>())
    };
    let inherited = [MapFlags::PRIVATE, MapFlags::SHARED].map(|flags| map("/public/file", flags));
    let inherited: Vec<_> = inherited.into_iter().flatten().collect();
    fs::write("/public/mapped", "0").unwrap();
    let spy = Spy::mortal(|| {
        let pages = [&[map("/public/mapped", MapFlags::SHARED).unwrap()], &inherited[..]].concat();
        |secret| {
            for page in pages.into_iter().filter(|_| secret) {
                // SAFETY: the pages were mapped above. A fault is one way for Seif to refuse.
                unsafe { (page.write_volatile(b'1'), _ = msync(page.cast(), 1, MsyncFlags::SYNC)) };
            }
        }
    });
    spy.act();
    // SAFETY: as above.
    inherited.iter().for_each(|page| println!("{}", unsafe { page.read_volatile() }));
    println!("{:?}", fs::read_to_string("/public/mapped"));
}
