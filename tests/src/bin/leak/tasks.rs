//! Ids, messages, results, labels and objects.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use rustix::process::{Pid, test_kill_process};
use seif_abi::ifc::{self, Sandbox};
use seif_abi::{Call, flag};

use crate::calls::*;
use crate::spy::*;

crate::channels![
    ids,
    finished_receiver,
    hidden_messages,
    hidden_backlog,
    waiting,
    waiting_below_the_result,
    kill,
    destroy,
    write_reference,
    label_of_a_task,
    label_of_an_object,
    inherited_privilege,
    logical_time,
];

fn make_ids(path: &str) -> String {
    let task = sandbox(&Sandbox::default(), || ());
    let pid = crate::processes::fork(|| 0);
    let reference = create(ifc::NEW_REF, "", b"");
    let principal = call(ifc::NEW_PRINCIPAL, []).unwrap()[0];
    let name = read_out(Call::new(ifc::LABEL_OF, [principal]), 1);
    let pipe = File::from(OwnedFd::from(std::io::pipe().unwrap().0));
    let inodes = [pipe, File::create(path).unwrap()].map(|file| file.metadata().unwrap().ino());
    format!("{task:?} {pid} {reference:?} {principal} {name} {inodes:?}")
}

fn ids() {
    if_secret(|| _ = make_ids("/tmp/spy"));
    println!("{}", make_ids("/tmp/observer"));
}

fn finished_receiver() {
    let spy = quitter();
    spy.act();
    for to in [spy.task, spy.task ^ 1] {
        println!("{:?} {:?}", send(to, "", b"hello"), call(ifc::KILL, [to]));
    }
}

fn hidden_messages() {
    let observer = own_id();
    if_secret(|| {
        for label in ["", "public"] {
            let _ = send(observer, label, b"one");
        }
    });
    println!("{:?}", call(ifc::RECV, []));
    println!("{:?}", make(Call { deadline: 1_000_000, ..RECEIVE.with(flag::WAIT) }));
    println!("{:?}", make(RECEIVE.with(ifc::DROP_HIDDEN)));
}

/// Hidden messages that took room would leave less for the observer's own.
fn hidden_backlog() {
    crate::budgets::within_small_budget(|| {
        let observer = own_id();
        if_secret(|| _ = exhaust(|| send(observer, "", &[0; 4096])));
        println!("{:?}", exhaust(|| send(observer, "", &[0; 4096])));
        println!("{:?}", exhaust(|| make(RECEIVE)));
    });
}

fn waiting() {
    let label = label();
    let child = sandbox(&Sandbox { result: text(&label), ..Sandbox::default() }, || {
        let secret = secret();
        done(secret);
        secret.then(|| exit(1));
    });
    let child = child.unwrap();
    await_spy();
    println!("{}", read_out(Call::new(ifc::LABEL_OF, [child]), 1));
    println!("{}", read_out(Call::new(ifc::UNLABEL, [child]).with(flag::WAIT), 1));
}

/// Without the clearance for a result, asking must not tell whether it is there yet.
fn waiting_below_the_result() {
    let spy = quitter();
    spy.act();
    call(ifc::SET_CLEARANCE, [at("public"), 6]).unwrap();
    println!("{}", read_out(Call::new(ifc::UNLABEL, [spy.task]), 1));
    println!("{}", read_out(Call::new(ifc::REASON, []), 0));
}

fn kill() {
    let observer = own_id();
    if_secret(|| _ = call(ifc::KILL, [observer]));
    println!("alive");
}

fn destroy() {
    let value = create(ifc::LABEL, "", b"intact").unwrap()[0];
    if_secret(|| _ = make(Call::new(ifc::FREE, [value]).with(ifc::DESTROY)));
    println!("{}", read_out(Call::new(ifc::UNLABEL, [value]), 1));
}

fn write_reference() {
    let reference = create(ifc::NEW_REF, "", b"old").unwrap()[0];
    if_secret(|| _ = call(ifc::WRITE_REF, [reference, at(b"new"), 3]));
    println!("{}", read_out(Call::new(ifc::READ_REF, [reference]), 1));
}

fn label_of_a_task() {
    let spy = Spy::bare(|secret| {
        // At the top it can write nowhere. Its child sees the rise close the pipe.
        let (mut risen, rising) = std::io::pipe().unwrap();
        let mut rising = Some(rising);
        crate::processes::fork(|| {
            drop(rising.take());
            risen.read_to_end(&mut Vec::new()).unwrap();
            done(secret);
            park()
        });
        secret.then(|| call(ifc::SET_LABEL, [at("top"), 3]).unwrap());
    });
    spy.act();
    println!("{:?}", test_kill_process(Pid::from_raw(spy.pid).unwrap()));
    for label in ["public", "alice", "top"] {
        println!("{:?}", send(spy.task, label, b""));
    }
    println!("{}", read_out(Call::new(ifc::LABEL_OF, [spy.task]), 1));
    println!("{:?}", call(ifc::KILL, [spy.task]));
    println!("{}", read_out(Call::new(ifc::REASON, []), 0));
}

fn label_of_an_object() {
    let reference = create(ifc::NEW_REF, &label(), b"old").unwrap()[0];
    if_secret(|| _ = call(ifc::WRITE_REF, [reference, at(b"longer"), 6]).unwrap());
    println!("{}", read_out(Call::new(ifc::LABEL_OF, [reference]), 1));
    println!("{:?}", read_out(Call::new(ifc::READ_REF, [reference]), 1));
}

/// A clone has its parent's memory, and so the number of a privilege that it was not given.
fn inherited_privilege() {
    let privilege = call(ifc::NEW_PRINCIPAL, []).unwrap()[0];
    let observer = own_id();
    if_secret(|| {
        for privilege in [privilege, call(ifc::NEW_PRINCIPAL, []).unwrap()[0], 0] {
            let _ = call(ifc::SET_LABEL, [at("public"), 6, privilege]);
            let _ = call(ifc::SEND, [observer, at("public"), 6, 0, 0, 0, 0, privilege]);
        }
    });
    println!("{:?}", make(RECEIVE));
}

/// The paper's internal timing attack, which only `lockstep` stops: the spy takes a core and the
/// monitor's time while two public tasks race, and the observer reads the clock as well. A public spy
/// is in the race itself.
fn logical_time() {
    let (observer, start) = (own_id(), Instant::now());
    let spy = Spy::new(|secret| {
        for _ in 0..if secret { 2000 } else { 0 } {
            send(observer ^ 1, "", b"").unwrap();
            (0..10_000).for_each(|turn| _ = std::hint::black_box(turn));
        }
        send(observer, "", b"").unwrap();
    });
    spy.release();
    for _ in 0..2 {
        let race = || (0..20).for_each(|_| _ = send(observer, "", b""));
        sandbox(&Sandbox::default(), race).unwrap();
    }
    for _ in 0..40 {
        println!("{:x} {:?}", make(RECEIVE.with(flag::WAIT)).unwrap()[0], start.elapsed());
    }
}
