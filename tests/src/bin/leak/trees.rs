//! Process trees under `--rise together`. The spy reads the secret, and a child of its, which has
//! read nothing, tries to pass it on.

use std::fs::{self, File};
use std::io::{Read, Write, pipe};
use std::mem::forget;

use rustix::fs::{FlockOperation, flock};
use rustix::process::{self, Pid, Signal};

use crate::calls::park;
use crate::processes::{fork, readiness};
use crate::spy::*;

crate::channels![tree_output, tree_pipe, tree_close, tree_lock, tree_tmp, tree_signal, tree_pid];

/// Has the spy's child run `prepare` while it is public, and the result on the secret.
fn through_a_child<F: FnOnce(bool)>(prepare: impl FnOnce() -> F) {
    let spy = Spy::prepared(|| {
        let ((mut told, mut tell), (mut acted, mut act)) = (pipe().unwrap(), pipe().unwrap());
        fork(|| {
            let (body, mut secret) = (prepare(), [0]);
            act.write_all(b"!").unwrap();
            told.read_exact(&mut secret).unwrap();
            body(secret == [1]);
            act.write_all(b"!").unwrap();
            park()
        });
        acted.read_exact(&mut [0]).unwrap();
        move |secret: bool| {
            tell.write_all(&[secret.into()]).unwrap();
            acted.read_exact(&mut [0]).unwrap();
        }
    });
    spy.act();
}

fn tree_output() {
    through_a_child(|| |secret| println!("{secret}"));
}

fn tree_pipe() {
    let (reader, mut writer) = pipe().unwrap();
    through_a_child(|| |secret: bool| _ = secret.then(|| writer.write(b"1")));
    readiness(reader);
}

/// Only the child holds the end that the observer watches.
fn tree_close() {
    rustix::fs::mkfifoat(rustix::fs::CWD, "/tmp/fifo", 0o600.into()).unwrap();
    let flags = rustix::fs::OFlags::RDONLY | rustix::fs::OFlags::NONBLOCK;
    let reader = rustix::fs::open("/tmp/fifo", flags, 0.into()).unwrap();
    through_a_child(|| {
        let writer = File::options().write(true).open("/tmp/fifo").unwrap();
        move |secret| if secret { drop(writer) } else { forget(writer) }
    });
    readiness(reader);
}

fn tree_lock() {
    through_a_child(|| {
        let file = File::open("/public/file").unwrap();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        move |secret| if secret { drop(file) } else { forget(file) }
    });
    let file = File::open("/public/file").unwrap();
    println!("{:?}", flock(&file, FlockOperation::NonBlockingLockExclusive));
}

fn tree_tmp() {
    through_a_child(|| {
        let mut file = File::create("/tmp/note").unwrap();
        move |secret: bool| file.write_all(&[secret.into()]).unwrap()
    });
    println!("{:?}", fs::read("/tmp/note"));
}

fn tree_signal() {
    let observer = process::getpid();
    through_a_child(|| {
        move |secret: bool| _ = secret.then(|| process::kill_process(observer, Signal::TERM))
    });
    println!("alive");
}

fn tree_pid() {
    let (mut reader, mut writer) = pipe().unwrap();
    through_a_child(|| {
        writer.write_all(&std::process::id().to_le_bytes()).unwrap();
        |secret: bool| _ = secret.then(|| process::setpgid(None, None))
    });
    let mut pid = [0; 4];
    reader.read_exact(&mut pid).unwrap();
    println!("{:?}", process::getpgid(Pid::from_raw(i32::from_le_bytes(pid))));
}
