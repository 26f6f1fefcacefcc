//! How a task ends, and what Seif says about it. Here the observer is whoever ran `seif`.

use std::hint::black_box;

use seif_abi::ifc::{self, Budget, Sandbox};

use crate::calls::*;
use crate::spy::*;

crate::channels![
    exit_status,
    crash,
    out_of_memory,
    stuck,
    denial,
    second_rise,
    unimplemented_syscall,
    failed_exec,
    crash_of_a_child,
    child_out_of_memory,
    time_limit,
    child_at_the_time_limit,
];

fn ending(action: impl FnOnce()) {
    let secret = secret();
    done(secret);
    secret.then(action);
}

fn exit_status() {
    ending(|| exit(7));
}

fn crash() {
    // SAFETY: it never returns.
    ending(|| unsafe { std::arch::asm!("ud2", options(noreturn)) });
}

fn out_of_memory() {
    ending(|| _ = black_box(vec![1u8; 256 << 20]));
}

fn stuck() {
    ending(|| park());
}

fn denial() {
    ending(|| {
        let _ = std::fs::write("/public/file", "changed");
        let _ = send(1, "bottom", b"");
    });
}

fn second_rise() {
    ending(|| _ = call(ifc::SET_LABEL, [at("alice & bob"), 11]).unwrap());
}

fn unimplemented_syscall() {
    ending(|| {
        // SAFETY: Linux has no such syscall.
        unsafe { libc::syscall(999) };
    });
}

fn failed_exec() {
    use std::os::unix::process::CommandExt;
    ending(|| {
        let _ = std::process::Command::new("/secret/bit").exec();
        let _ = std::process::Command::new("/bin/false").exec();
    });
}

fn crash_of_a_child() {
    sandbox(&Sandbox::default(), crash).unwrap();
}

fn child_out_of_memory() {
    let budget = Budget { memory: 32 << 20, ..Budget::default() };
    sandbox(&Sandbox { budget, ..Sandbox::default() }, out_of_memory).unwrap();
}

fn time_limit() {
    ending(|| std::thread::sleep(std::time::Duration::from_secs(1000)));
}

/// The run either stalls or runs out of time, and Seif says how its first task ended.
fn child_at_the_time_limit() {
    sandbox(&Sandbox::default(), time_limit).unwrap();
    park();
}
