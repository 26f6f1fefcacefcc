//! Limits: the spy uses something up or gives it back, and the observer counts what is left.

use std::fs::File;
use std::io::Write;
use std::mem::forget;

use seif_abi::ifc::{self, Budget, Sandbox};

use crate::calls::*;
use crate::spy::*;

crate::channels![
    full_queue,
    lossy_queue,
    queue_of_the_finished,
    memory_pool,
    memory_returned,
    task_pool,
    handle_pool,
    disk_pool,
    disk_returned,
    pipe_pool,
    cpu_pool,
    freed_object,
    host_descriptors,
];

fn within(budget: Budget, body: impl FnOnce()) {
    sandbox(&Sandbox { budget, ..Sandbox::default() }, body).unwrap();
}

/// Goes on in a clone whose budget is quick to use up.
pub fn within_small_budget(body: impl FnOnce()) {
    within(Budget { handles: 256, queued: 2 << 20, disk: 4 << 20, ..Budget::default() }, body);
}

fn fill_queue(of: u64) {
    println!("{:?}", exhaust(|| send(of, "", &[0; 4096])));
}

fn full_queue() {
    within_small_budget(|| {
        let spy = Spy::new(|secret| _ = secret.then(|| exhaust(|| make(RECEIVE))));
        fill_queue(spy.task);
        spy.act();
        fill_queue(spy.task);
    });
}

fn lossy_queue() {
    within_small_budget(|| {
        let spy = Spy::new(|secret| _ = secret.then(|| exhaust(|| make(RECEIVE))));
        let stream = || make(message(spy.task, "", &[0; 4096]).with(ifc::LOSSY));
        println!("{}", (0..300).filter(|_| stream().is_ok()).count());
        spy.act();
        println!("{}", (0..300).filter(|_| stream().is_ok()).count());
        fill_queue(spy.task);
    });
}

fn queue_of_the_finished() {
    within_small_budget(|| {
        let spy = quitter();
        fill_queue(spy.task);
        spy.act();
        fill_queue(spy.task);
    });
}

fn within_little_memory(body: impl FnOnce()) {
    within(Budget { memory: 96 << 20, ..Budget::default() }, body);
}

static LARGE: [u8; 1 << 20] = [0; 1 << 20];

/// Makes large values until it cannot, then frees the last, to have room to go on in.
fn fill_memory() -> usize {
    let mut last = 0;
    let (count, _) = exhaust(|| create(ifc::LABEL, "", &LARGE).map(|values| last = values[0]));
    let _ = call(ifc::FREE, [last]);
    count
}

fn memory_pool() {
    within_little_memory(|| {
        if_secret(|| _ = fill_memory());
        println!("{}", fill_memory());
    });
}

fn memory_returned() {
    within_little_memory(|| {
        let hoard = || forget(std::hint::black_box(vec![1_u8; 8 << 20]));
        Spy::mortal(|| {
            hoard();
            drop
        })
        .act();
        println!("{}", fill_memory());
    });
}

fn task_pool() {
    within(Budget { tasks: 8, ..Budget::default() }, || {
        let fill = || exhaust(|| sandbox(&Sandbox::default(), || park()));
        if_secret(|| _ = fill());
        println!("{:?}", fill());
    });
}

fn handle_pool() {
    within_small_budget(|| {
        let fill = || exhaust(|| create(ifc::NEW_REF, "", b""));
        if_secret(|| _ = fill());
        println!("{:?}", fill());
    });
}

fn fill_disk(path: &str) -> String {
    let free = rustix::fs::statfs("/tmp").unwrap().f_bavail;
    let mut file = File::create(path);
    let written = file.as_mut().map(|file| exhaust(|| file.write_all(&[1; 1 << 16])));
    format!("{free} {written:?}")
}

fn disk_pool() {
    within_small_budget(|| {
        if_secret(|| _ = fill_disk("/tmp/spy"));
        println!("{}", fill_disk("/tmp/observer"));
    });
}

/// A removed file keeps its room until its last descriptor is closed.
fn disk_returned() {
    within_small_budget(|| {
        let mut file = File::create("/tmp/held").unwrap();
        file.write_all(&LARGE).unwrap();
        std::fs::remove_file("/tmp/held").unwrap();
        Spy::new(|secret| if secret { drop(file) } else { forget(file) }).act();
        println!("{}", fill_disk("/tmp/observer"));
    });
}

fn pipe_pool() {
    within_small_budget(|| {
        let fill = || {
            exhaust(|| {
                let (reader, mut writer) = std::io::pipe()?;
                rustix::io::ioctl_fionbio(&writer, true)?;
                // A pipe is the task's own memory until it has a child to share it with.
                crate::processes::fork(|| 0);
                rustix::process::wait(rustix::process::WaitOptions::empty())?;
                let written = writer.write_all(&[1; 1 << 16]);
                forget((reader, writer));
                written
            })
        };
        if_secret(|| _ = fill());
        println!("{:?}", fill());
    });
}

/// The spy spins until its pool is empty. The observer asks for a little of its own.
fn cpu_pool() {
    const MILLISECOND: u64 = 1_000_000;
    within(Budget { cpu: 1000 * MILLISECOND, ..Budget::default() }, || {
        let spy = Spy::unwitnessed(|| |secret| while std::hint::black_box(secret) {});
        witness(&[spy.task], 300 * MILLISECOND);
        spy.act();
        let budget = Budget { cpu: 50 * MILLISECOND, ..Budget::default() };
        println!("{:?}", sandbox(&Sandbox { budget, ..Sandbox::default() }, || ()).map(drop));
    });
}

/// An object goes with its last handle, and the spy holds one.
fn freed_object() {
    within_little_memory(|| {
        let value = create(ifc::LABEL, &label(), &LARGE.repeat(8)).unwrap()[0];
        let spy = Spy::new(|secret| _ = secret.then(|| call(ifc::FREE, [value]).unwrap()));
        call(ifc::FREE, [value]).unwrap();
        spy.act();
        println!("{}", fill_memory());
    });
}

/// The host has one table of descriptors for all tasks. The test makes it small.
fn host_descriptors() {
    let fill = || exhaust(|| File::open("/public/file").map(forget));
    if_secret(|| {
        let spare = File::open("/secret/bit");
        fill();
        drop(spare);
    });
    println!("{:?}", fill());
}
