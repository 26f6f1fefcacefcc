//! Spies with two vCPUs. One thread keeps sending a buffer to a public place, by calls of its own
//! so that the runtime's lock does not order them. The other brings the secret into that buffer.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};
use std::thread;

use seif_abi::ifc::Sandbox;
use seif_abi::{Call, file, ifc, process};

use crate::calls::*;
use crate::raw::raw;
use crate::spy::*;

crate::channels![
    racing_file,
    racing_pipe,
    racing_socket,
    racing_message,
    racing_mapping,
    racing_shared_file,
];

const LEN: usize = 32 << 10;
/// The secret goes here, so that a copy which has begun has yet to reach it.
const LAST_PAGE: usize = LEN - 4096;
const SINK: &str = "/public/sink";

fn map(at: u64, len: usize, flags: i32, file: Option<&File>) -> u64 {
    let (both, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.map_or(-1, File::as_raw_fd));
    // SAFETY: it replaces nothing but a buffer that is only ever named by its address.
    let mapped = unsafe { libc::mmap(at as *mut _, len, both, flags, fd, 0) };
    assert_ne!(mapped, libc::MAP_FAILED);
    mapped as u64
}

fn read_secret(to: u64) {
    let secret = File::open("/secret/bit").unwrap();
    // SAFETY: as in `map`.
    assert_eq!(unsafe { libc::read(secret.as_raw_fd(), to as *mut _, 1) }, 1);
}

fn map_secret(to: u64) {
    map(to, 4096, libc::MAP_PRIVATE | libc::MAP_FIXED, Some(&File::open("/secret/bit").unwrap()));
}

fn cpu() -> i32 {
    // SAFETY: it has no arguments.
    unsafe { libc::sched_getcpu() }
}

/// It is done only if the sender was at work on another vCPU both before and after the secret came.
fn spy(send: impl Fn(u64) + Sync, fetch: fn(u64)) {
    let buffer = map(0, LEN, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, None);
    let (sent, cpus, is_over) = (AtomicU64::new(0), AtomicI32::new(0), AtomicBool::new(false));
    let take_own_cpu = || while cpus.fetch_or(1 << cpu(), SeqCst) != 0b11 {};
    let await_sends = || {
        let until = sent.load(SeqCst) + 20;
        while sent.load(SeqCst) < until {}
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            take_own_cpu();
            while !is_over.load(SeqCst) {
                send(buffer);
                sent.fetch_add(1, SeqCst);
            }
        });
        take_own_cpu();
        await_sends();
        fetch(buffer + LAST_PAGE as u64);
        await_sends();
        is_over.store(true, SeqCst);
    });
    done(secret());
}

/// Starts a spy, and prints which bytes `receive` has brought by the time that it is done.
fn race(send: impl Fn(u64) + Sync, fetch: fn(u64), mut receive: impl FnMut(&mut [u8]) -> bool) {
    sandbox(&Sandbox::default(), || spy(send, fetch)).unwrap();
    let (told, mut seen, mut bytes) = (thread::spawn(await_spy), BTreeSet::new(), vec![0; LEN]);
    loop {
        let is_last = told.is_finished();
        while receive(&mut bytes) {
            seen.extend(bytes.iter().copied().filter(|&byte| byte != 0));
        }
        if is_last {
            return println!("received {seen:?}");
        }
        thread::yield_now();
    }
}

/// Whatever reached a file last is still there.
fn race_to_file(send: impl Fn(u64) + Sync, fetch: fn(u64)) {
    race(send, fetch, |_| false);
    println!("the file has {}", fs::read(SINK).unwrap()[LAST_PAGE]);
}

fn writes_to_file() -> impl Fn(u64) + Sync {
    fs::write(SINK, [0; LEN]).unwrap();
    let open = [file::ROOT, at(SINK), SINK.len() as u64, libc::O_RDWR as u64];
    let [handle, ..] = raw(Call::new(file::OPEN, open)).unwrap();
    move |buffer| _ = raw(Call::new(file::WRITE, [handle, buffer, LEN as u64, 0]))
}

fn racing_file() {
    race_to_file(writes_to_file(), read_secret);
}

fn racing_mapping() {
    race_to_file(writes_to_file(), map_secret);
}

/// The sender needs no call to copy the buffer to a shared mapping of the file.
fn racing_shared_file() {
    fs::write(SINK, [0; LEN]).unwrap();
    let mapped = std::sync::OnceLock::new();
    let send = |buffer: u64| {
        let open = || File::options().read(true).write(true).open(SINK).unwrap();
        let to = *mapped.get_or_init(|| map(0, LEN, libc::MAP_SHARED, Some(&open())));
        // SAFETY: both are mappings of that length, which are only ever named by their addresses.
        unsafe {
            libc::memcpy(to as *mut _, buffer as *const _, LEN);
            libc::msync(to as *mut _, LEN, libc::MS_ASYNC);
        }
    };
    race_to_file(send, read_secret);
}

fn race_through(make: Call) {
    let [reader, writer, ..] = raw(make).unwrap();
    // A page is written whole or not at all. The control needs one to get through.
    let write = move |buffer| Call::new(process::WRITE, [writer, buffer + LAST_PAGE as u64, 4096]);
    let send = |buffer| while raw(write(buffer)) == Err(seif_abi::Error::WOULD_BLOCK) {};
    race(send, read_secret, |into| {
        let read = raw(Call::new(process::READ, [reader, at_mut(into), LEN as u64]));
        read.is_ok_and(|[len, ..]| len > 0)
    });
}

fn racing_pipe() {
    race_through(Call::new(process::PIPE, []));
}

fn racing_socket() {
    race_through(Call::new(process::SOCKET_PAIR, [process::style::STREAM]));
}

fn racing_message() {
    let observer = own_id();
    let send = |buffer| _ = raw(Call::new(ifc::SEND, [observer, 0, 0, buffer, LEN as u64]));
    race(send, read_secret, |into| {
        let mut label = [0_u8; 64];
        call(ifc::RECV, [at_mut(into), LEN as u64, at_mut(&mut label), 64]).is_ok()
    });
}
