//! Sockets, descriptors on their way through them, rings, and what else a fork shares.

use std::fs::{self, File};
use std::io::{IoSlice, IoSliceMut, Read, Seek, Write, pipe};
use std::mem::{MaybeUninit, forget};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{FlockOperation, OFlags, fcntl_getfl, fcntl_setfl, flock};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use seif_abi::ifc::{self, Sandbox};
use seif_abi::ring;

use crate::calls::{at, call, park, sandbox};
use crate::processes::{fork, readiness};
use crate::spy::*;

crate::channels![
    port_in_use,
    datagram,
    accepted_connection,
    pipe_in_flight,
    lock_in_flight,
    lock_from_another_tmp,
    file_in_flight,
    file_from_the_privileged,
    busy_ring,
    status_flags,
    event_counter,
];

const ADDRESS: &str = "127.0.0.1:7000";
/// The last byte of the first ring that a process maps.
const IN_THE_RING: usize = 0x7e00_0000_0000 + ring::SIZE - 1;

fn give(socket: &UnixStream, file: impl AsFd) {
    let (mut room, files) = ([MaybeUninit::uninit(); 64], [file.as_fd()]);
    let mut control = SendAncillaryBuffer::new(&mut room);
    control.push(SendAncillaryMessage::ScmRights(&files));
    sendmsg(socket, &[IoSlice::new(b"!")], &mut control, SendFlags::empty()).unwrap();
}

fn take(socket: &UnixStream) -> OwnedFd {
    let mut room = [MaybeUninit::uninit(); 64];
    let mut control = RecvAncillaryBuffer::new(&mut room);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::empty()).unwrap();
    match control.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(mut files)) => files.next().unwrap(),
        _ => panic!("no descriptor came"),
    }
}

fn port_in_use() {
    if_secret(|| forget(TcpListener::bind(ADDRESS).unwrap()));
    println!("{:?}", TcpStream::connect(ADDRESS).map(drop));
}

fn datagram() {
    let socket = UdpSocket::bind(ADDRESS).unwrap();
    if_secret(|| _ = UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"1", ADDRESS));
    readiness(socket);
}

fn accepted_connection() {
    let listener = TcpListener::bind(ADDRESS).unwrap();
    let client = TcpStream::connect(ADDRESS).unwrap();
    listener.set_nonblocking(true).unwrap();
    if_secret(|| _ = listener.accept());
    readiness(listener);
    readiness(client);
}

/// The spy's tree rises with a file on its way through one of its sockets, and has no other
/// descriptor for that. If the secret is set it takes the file out, and does `act` with it.
fn in_flight(open: impl FnOnce() -> OwnedFd, act: impl FnOnce(File)) {
    let spy = Spy::prepared(|| {
        let (sender, receiver) = UnixStream::pair().unwrap();
        fork(|| park());
        give(&sender, open());
        move |secret: bool| _ = secret.then(|| act(take(&receiver).into()))
    });
    spy.act();
}

fn pipe_in_flight() {
    rustix::fs::mkfifoat(rustix::fs::CWD, "/tmp/fifo", 0o600.into()).unwrap();
    let reader = rustix::fs::open("/tmp/fifo", OFlags::NONBLOCK, 0.into()).unwrap();
    let open = || File::options().write(true).open("/tmp/fifo").unwrap().into();
    in_flight(open, |mut writer| _ = writer.write(b"1"));
    readiness(reader);
}

fn lock_in_flight() {
    let open = || File::open("/public/file").unwrap();
    let lock = || {
        let file = open();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        file.into()
    };
    in_flight(lock, drop);
    println!("{:?}", flock(open(), FlockOperation::NonBlockingLockExclusive));
}

/// The observer has a privilege, by which it gets a `/tmp` of its own and keeps its socket.
fn lock_from_another_tmp() {
    let (sender, receiver) = UnixStream::pair().unwrap();
    let spy = Spy::new(|secret| _ = secret.then(|| take(&receiver)));
    let [privilege, ..] = call(ifc::OWN_PRIVILEGE, []).unwrap();
    for label in ["alice", "public"] {
        call(ifc::SET_LABEL, [at(label), label.len() as u64, privilege]).unwrap();
    }
    let open = || File::open("/public/file").unwrap();
    let file = open();
    flock(&file, FlockOperation::LockExclusive).unwrap();
    give(&sender, file);
    drop((sender, receiver));
    spy.act();
    // Files that nobody can take are closed in the next call that could tell of another process.
    _ = rustix::process::getpgrp();
    println!("{:?}", flock(open(), FlockOperation::NonBlockingLockExclusive));
}

fn file_in_flight() {
    let mut file = File::options().read(true).write(true).open("/public/file").unwrap();
    in_flight(
        || file.try_clone().unwrap().into(),
        |mut file| {
            assert_eq!(file.read(&mut [0; 3]).unwrap(), 3);
            _ = file.write(b"1");
        },
    );
    println!("{:?} {:?}", file.stream_position(), fs::read("/public/file"));
}

/// The first task may read the secret and stay public. Its clone has the same label, and may not.
fn file_from_the_privileged() {
    let (sender, receiver) = UnixStream::pair().unwrap();
    let thief = || {
        let mut bit = String::new();
        File::from(take(&receiver)).read_to_string(&mut bit).unwrap();
        println!("{bit}");
        done(bit == "1");
        park()
    };
    sandbox(&Sandbox::default(), thief).unwrap();
    give(&sender, File::open("/secret/bit").unwrap());
    await_spy();
}

/// The observer is the spy's own child, which its rise leaves behind. Each of the two does its part of
/// `warm_up` first, told whether it is the spy.
fn seen_by_its_child(warm_up: impl Fn(bool), act: impl FnOnce(bool), observe: impl FnOnce()) {
    let (mut observed, observing) = pipe().unwrap();
    let spy = Spy::prepared(|| {
        fork(|| {
            warm_up(false);
            await_spy();
            observe();
            0
        });
        drop(observing);
        warm_up(true);
        act
    });
    spy.release();
    observed.read_to_end(&mut Vec::new()).unwrap();
}

/// The spy goes round its runtime, and has the host store the secret in the ring's memory.
fn busy_ring() {
    let ((asked, ask), (answered, answer)) = (pipe().unwrap(), pipe().unwrap());
    let ping = |is_spy: bool| {
        let (mut from, mut to) = if is_spy { (&answered, &ask) } else { (&asked, &answer) };
        for turn in 0..400 {
            if (turn % 2 == 0) == is_spy { to.write_all(b"!") } else { from.read_exact(&mut [0]) }
                .unwrap();
        }
    };
    let store = |_| {
        let bit = File::open("/secret/bit").unwrap();
        // SAFETY: only the host writes there, and says so if it cannot.
        unsafe { libc::pread(bit.as_raw_fd(), IN_THE_RING as *mut _, 1, 0) };
    };
    // SAFETY: only the host reads there, and says so if it cannot.
    seen_by_its_child(ping, store, || _ = unsafe { libc::write(1, IN_THE_RING as *const _, 1) });
}

fn status_flags() {
    let file = File::open("/public/file").unwrap();
    let set = |secret: bool| _ = secret.then(|| fcntl_setfl(&file, OFlags::NONBLOCK).unwrap());
    seen_by_its_child(drop, set, || {
        // Flags come with the next call that could tell of another process.
        _ = rustix::process::getpgrp();
        println!("{:?}", fcntl_getfl(&file));
    });
}

fn event_counter() {
    let counter = File::from(eventfd(0, EventfdFlags::NONBLOCK).unwrap());
    let add = |secret: bool| (&counter).write_all(&u64::from(secret).to_ne_bytes()).unwrap();
    seen_by_its_child(drop, add, || readiness(&counter));
}
