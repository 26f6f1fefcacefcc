//! Spies that go round the runtime and write to the page that the guest shares with the host.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::SeqCst;

use seif_abi::page::{Page, Upcall};
use seif_abi::{Call, Error, Reply, file, flag, ifc, layout, process, task};

use crate::calls::*;
use crate::spy::*;

crate::channels![
    raw_writes,
    raw_last_words,
    forged_page,
    changed_label,
    changed_request,
    raw_wake_up,
    reused_vm,
];

fn page() -> &'static Page {
    // SAFETY: every guest has the page, and all of its fields are atomic.
    unsafe { &*(layout::SHARED_PAGE as *const Page) }
}

fn store(call: &Call) {
    let head = [u64::from(call.op) | u64::from(call.flags) << 32, call.deadline];
    for (slot, &word) in page().request.call.iter().zip(head.iter().chain(&call.args)) {
        slot.store(word, SeqCst);
    }
}

/// Makes a call, and runs `meanwhile` for as long as a polling host might be reading it. That is
/// told when the guest is about to exit instead.
fn raw_while(call: Call, mut meanwhile: impl FnMut(bool)) -> Answer {
    let Page { request, response, .. } = page();
    store(&call);
    let sequence = request.sequence.fetch_add(1, SeqCst) + 1;
    let mut turn = 0;
    // The runtime may interrupt this with calls of its own, which take the place of this one.
    while response.sequence.load(SeqCst) < sequence {
        let will_exit = turn >= 10_000 || response.polling.load(SeqCst) == 0;
        meanwhile(will_exit);
        turn += 1;
        if will_exit {
            // SAFETY: the store only exits to the host.
            unsafe { (layout::DOORBELL as *mut u32).write_volatile(0) };
        }
    }
    let [error, values @ ..] = response.reply.each_ref().map(|word| word.load(SeqCst));
    Reply { error, values }.result()
}

pub fn raw(call: Call) -> Answer {
    raw_while(call, |_| ())
}

fn raw_writes() {
    let path = "/public/file";
    let open = Call::new(file::OPEN, [file::ROOT, at(path), 12, libc::O_RDWR as u64]);
    let handle = raw(open).unwrap()[0];
    let (_, writer) = raw(Call::new(process::PIPE, [])).map(|ends| (ends[0], ends[1])).unwrap();
    if_secret(|| {
        let reopened = raw(Call::new(file::OPEN, [handle, 0, 0, libc::O_WRONLY as u64]));
        for handle in (0..8).chain([handle]).chain(reopened.map(|values| values[0])) {
            let _ = raw(Call::new(file::WRITE, [handle, at(b"one"), 3, file::CURRENT]));
            let _ = raw(Call::new(file::SET, [handle, 0, 0, file::set::SIZE, 1]));
        }
        let _ = raw(Call::new(process::WRITE, [writer, at(b"one"), 3]));
    });
    println!("{:?}", raw(Call::new(process::STATUS, [writer])).map(|status| status[0]));
}

fn raw_last_words() {
    let secret = secret();
    done(secret);
    let words = if secret { "one" } else { "nil" };
    let _ = raw(Call::new(task::NOTE, [task::note::PROGRAM, 0, at(words), 3]));
    let _ = raw(Call::new(task::NOTE, [task::note::UNIMPLEMENTED, 1, at(words), 3]));
    let status = 126 + u64::from(secret);
    let _ = raw(Call::new(task::EXIT, [task::exit::NOT_STARTED, status, 0, 0, at(words), 3]));
}

/// The host must not believe what it once wrote to the page.
fn forged_page() {
    let (observer, pid) = (own_id(), std::process::id());
    if_secret(|| {
        let info = &page().info;
        info.task.store(observer, SeqCst);
        info.pid.store(pid.into(), SeqCst);
        info.rises.store(0, SeqCst);
        let _ = raw(message(observer, "", b""));
        let _ = raw(Call::new(file::WRITE, [file::STDOUT, at(b"one"), 3, file::CURRENT]));
    });
    println!("{:?}", make(RECEIVE));
}

/// How many calls the host must have answered while the spy was changing them.
const RACES: u32 = 50;

/// Sends a message at `alice`, which `flip` keeps making public and back, until the race has taken
/// place: the host has answered calls without an exit, and has found each of the two labels.
/// A guest that exits stands still, so the label is then `alice`.
fn race(call: Call, flip: impl Fn(bool)) {
    let (mut raced, mut seen) = (0, [label() == "public", false]);
    while raced < RACES || seen != [true; 2] {
        let (mut turns, mut has_exited) = (0, false);
        flip(false);
        let answer = raw_while(call, |will_exit| {
            (turns, has_exited) = (turns + 1, has_exited || will_exit);
            flip(!has_exited && turns % 2 == 1);
        });
        if turns > 0 && !has_exited {
            raced += 1;
            seen[usize::from(answer.is_ok())] |= answer.is_ok() || answer == Err(Error::DENIED);
        }
    }
}

/// Whether a public message has come.
fn print_mail() {
    println!("{}", make(RECEIVE).is_ok());
}

/// The label is one that passes the check, and then one that would reach the observer.
fn changed_label() {
    let observer = own_id();
    if_secret(|| {
        let label = UnsafeCell::new(*b"public");
        let call = Call::new(ifc::SEND, [observer, label.get().expose_provenance() as u64, 6]);
        // SAFETY: nothing else in the guest uses the cell.
        race(call, |is_public| unsafe {
            label.get().write_volatile(*if is_public { b"public" } else { b"alice " });
        });
    });
    print_mail();
}

/// The request is one that is allowed, and then one that is not.
fn changed_request() {
    let observer = own_id();
    if_secret(|| {
        let calls = ["alice ", "public"].map(|label| message(observer, label, b""));
        race(calls[0], |is_public| store(&calls[usize::from(is_public)]));
    });
    print_mail();
}

/// The memory that the task is charged for.
pub fn resident() -> u64 {
    raw(Call::new(task::USAGE, [])).unwrap()[1]
}

/// The runtime would hide a wake-up that brings nothing, so the observer waits without it.
fn raw_wake_up() {
    let (observer, info) = (own_id(), &page().info);
    let spy = sandbox(&ifc::Sandbox::default(), || {
        make(RECEIVE.with(flag::WAIT)).unwrap();
        let secret = secret();
        secret.then(|| send(observer, "", b"").unwrap());
        done(secret);
    });
    let is_done = || {
        let deadline = info.now.load(SeqCst) + 2_000_000;
        let _ = raw(Call { deadline, ..Call::new(task::IDLE, []).with(flag::WAIT) });
        raw(Call::new(file::ACCESS, [file::ROOT, at(GO), GO.len() as u64])).is_ok()
    };
    // A page fault would let the runtime in, so all that follows is touched once.
    is_done();
    let (release, upcall) = (message(spy.unwrap(), "", b""), &page().upcall.vector);
    info.events.store(0, SeqCst);
    upcall.store(0, SeqCst);
    let answers = [raw(RECEIVE), raw(release)];
    while !is_done() {}
    // Under `rr` the host may have interrupted this, so that the runtime took the event.
    let was_woken = info.events.load(SeqCst) != 0 || upcall.load(SeqCst) == Upcall::INTERRUPT;
    println!("{answers:?} {was_woken}");
}

/// Boots tasks that stain their VMs with the secret, and after their end as many that search theirs.
fn reused_vm() {
    let boot = |result: &str, args: &str| {
        let options = ifc::Sandbox { result: text(result), ..ifc::Sandbox::default() };
        let size = size_of_val(&options) as u64;
        call(ifc::SANDBOX_BOOT, [at(&options), size, at(args), args.len() as u64]).unwrap()[0]
    };
    witness(&[(); 4].map(|()| boot(&label(), "/programs/residue\0stain\0")), 0);
    await_spy();
    for search in [(); 4].map(|()| boot("public", "/programs/residue\0search\0")) {
        make(Call::new(ifc::UNLABEL, [search]).with(flag::WAIT)).unwrap();
    }
}
