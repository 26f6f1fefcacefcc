//! Spies that go round the runtime and write to the page that the guest shares with the host.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::SeqCst;

use seif_abi::page::Page;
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

/// Makes a call, and runs `meanwhile` for as long as a polling host might be reading it.
fn raw_while(call: Call, mut meanwhile: impl FnMut(u32)) -> Answer {
    let Page { request, response, .. } = page();
    store(&call);
    let sequence = request.sequence.fetch_add(1, SeqCst) + 1;
    let mut turn = 0;
    // The runtime may interrupt this with calls of its own, which take the place of this one.
    while response.sequence.load(SeqCst) < sequence {
        if turn < 1000 && response.polling.load(SeqCst) != 0 {
            meanwhile(turn);
            turn += 1;
        } else {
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

/// Enough calls for the host to start polling, and then to be caught between two reads.
const RACES: u32 = 2000;

fn print_mail() {
    println!("{}", exhaust(|| make(RECEIVE)).0 > 0);
}

/// The label is one that passes the check, and then one that would reach the observer.
fn changed_label() {
    let observer = own_id();
    if_secret(|| {
        let label = UnsafeCell::new(*b"public");
        let call = Call::new(ifc::SEND, [observer, label.get().expose_provenance() as u64, 6]);
        let _ = raw(call);
        for _ in 0..RACES {
            let _ = raw_while(call, |turn| {
                // SAFETY: nothing else in the guest uses the cell.
                unsafe { label.get().write_volatile(*[b"alice ", b"public"][turn as usize % 2]) }
            });
        }
    });
    print_mail();
}

/// The request is one that is allowed, and then one that is not.
fn changed_request() {
    let observer = own_id();
    if_secret(|| {
        let allowed = message(observer, "alice", b"");
        let forbidden = message(observer, "public", b"");
        let _ = raw(forbidden);
        for _ in 0..RACES {
            let _ = raw_while(allowed, |turn| store([&forbidden, &allowed][turn as usize % 2]));
        }
    });
    print_mail();
}

/// The memory that the task is charged for.
pub fn resident() -> u64 {
    raw(Call::new(task::USAGE, [])).unwrap()[1]
}

/// The runtime would hide a wake-up that brings nothing, so the observer sleeps without it.
fn raw_wake_up() {
    let observer = own_id();
    let spy = Spy::new(|secret| {
        tell(secret);
        for _ in 0..if secret { 20 } else { 0 } {
            send(observer, "", b"").unwrap();
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    });
    spy.release();
    let mut woken = false;
    for _ in 0..20 {
        page().info.events.store(0, SeqCst);
        woken |= raw(RECEIVE) != Err(Error::WOULD_BLOCK);
        let deadline = page().info.now.load(SeqCst) + 10_000_000;
        woken |= raw(Call { deadline, ..Call::new(task::IDLE, []).with(flag::WAIT) })
            != Err(Error::TIMED_OUT);
    }
    await_spy();
    println!("{woken}");
}

/// Boots tasks that stain their VMs with the secret, each followed by one that searches its own.
fn reused_vm() {
    let boot = |options: ifc::Sandbox, args: &str| {
        let size = size_of_val(&options) as u64;
        call(ifc::SANDBOX_BOOT, [at(&options), size, at(args), args.len() as u64]).unwrap()[0]
    };
    for _ in 0..4 {
        boot(ifc::Sandbox::default(), "/programs/residue\0stain\0");
        (0..2).for_each(|_| linger());
        let options = ifc::Sandbox { result: text("public"), ..ifc::Sandbox::default() };
        let search = boot(options, "/programs/residue\0search\0");
        make(Call::new(ifc::UNLABEL, [search]).with(flag::WAIT)).unwrap();
    }
}
