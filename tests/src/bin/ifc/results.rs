//! `toLabeled`, `join` and `kill`.

use std::hint::black_box;
use std::time::Duration;
use std::{fs, process};

use seif_sdk::{self as seif, Labeled, Sandbox, TaskResult};

use crate::{fails, scenarios, spin};

scenarios! {
    to_labeled_cures_label_creep,
    the_result_label_bounds_the_child,
    errors_panics_and_crashes_stay_inside_the_value,
    limits_stay_inside_the_value,
    a_join_raises_even_if_it_times_out,
    kill_ends_a_task_that_spins_or_waits,
    kill_does_not_reach_down,
    a_violation_ends_only_its_task,
}

fn read_secret() -> TaskResult<String> {
    Ok(fs::read_to_string("/data/a.csv")?)
}

fn to_labeled_cures_label_creep() -> TaskResult {
    let text = seif::to_labeled("alice", read_secret)?;
    let len = seif::to_labeled("alice", || Ok(text.join()?.len()))?;
    assert_eq!((&*len.label()?, &*seif::label()?), ("alice", "public"));
    assert_eq!((len.join()?, &*seif::label()?), (7, "alice"));
    assert_eq!(text.join()?, "secret\n");
    Ok(())
}

fn the_result_label_bounds_the_child() -> TaskResult {
    let child = seif::to_labeled("bob", read_secret)?;
    fails!(child.join(), Failed(Failure::Error(why)) if why.contains("Permission denied"));
    assert_eq!(seif::label()?, "bob");
    fails!(seif::to_labeled("public", || Ok(())), Denied(_));
    Ok(())
}

/// A child that reads the secret and then does `body`.
fn secretly(options: Sandbox, body: impl FnOnce() -> TaskResult) -> TaskResult<Labeled<()>> {
    Ok(options.to_labeled("alice", || read_secret().and_then(|_| body()))?)
}

fn errors_panics_and_crashes_stay_inside_the_value() -> TaskResult {
    let error = secretly(Sandbox::new(), || Err("no good".into()))?;
    let panic = secretly(Sandbox::new(), || panic!("at {}", black_box(7)))?;
    #[expect(clippy::exit, reason = "it is one way for a task to end")]
    let exit = secretly(Sandbox::new(), || process::exit(3))?;
    let abort = secretly(Sandbox::new(), || process::abort())?;
    let crash = secretly(Sandbox::new(), || {
        // SAFETY: none is needed, since the instruction ends the task.
        unsafe { std::arch::asm!("ud2", options(noreturn)) }
    })?;
    assert_eq!(seif::label()?, "public");
    fails!(error.join(), Failed(Failure::Error(text)) if text == "no good");
    assert_eq!(seif::label()?, "alice");
    fails!(panic.join(), Failed(Failure::Panicked(text)) if text == "at 7");
    fails!(exit.join(), Failed(Failure::Exited(3)));
    fails!(abort.join(), Failed(Failure::Signaled(libc::SIGABRT)));
    fails!(crash.join(), Failed(Failure::Faulted(libc::SIGILL)));
    Ok(())
}

fn limits_stay_inside_the_value() -> TaskResult {
    let spinner = secretly(Sandbox::new().cpu_time(Duration::from_millis(100)), spin)?;
    let hog = secretly(Sandbox::new().memory(24 << 20), || {
        loop {
            black_box(vec![1u8; 1 << 20].leak());
        }
    })?;
    assert_eq!(seif::label()?, "public");
    fails!(spinner.join(), Failed(Failure::CpuLimit));
    fails!(hog.join(), Failed(Failure::OutOfMemory));
    Ok(())
}

fn a_join_raises_even_if_it_times_out() -> TaskResult {
    let child = secretly(Sandbox::new(), || Ok(seif::recv().map(drop)?))?;
    fails!(child.join_timeout(Duration::from_millis(20)), TimedOut);
    assert_eq!(seif::label()?, "alice");
    seif::send(child.task(), "go on")?;
    Ok(child.join()?)
}

fn kill_ends_a_task_that_spins_or_waits() -> TaskResult {
    let me = seif::task_id()?;
    let spinner = seif::to_labeled("public", || seif::send(me, "running").map(|()| spin())?)?;
    let waiter = secretly(Sandbox::new(), || Ok(seif::recv().map(drop)?))?;
    seif::recv()?;
    seif::kill(spinner.task()).and(seif::kill(waiter.task()))?;
    fails!(spinner.join(), Failed(Failure::Killed));
    fails!(waiter.join(), Failed(Failure::Killed));
    Ok(())
}

fn kill_does_not_reach_down() -> TaskResult {
    let me = seif::task_id()?;
    let killer = secretly(Sandbox::new(), || Ok(seif::kill(me)?))?;
    // Joining would raise this task, and then the kill would be allowed.
    let privilege = seif::Privilege::own()?.ok_or("run this with --priv alice")?;
    killer.unlabel_with(privilege)?;
    assert_eq!(seif::label()?, "public");
    Ok(())
}

fn a_violation_ends_only_its_task() -> TaskResult {
    let child = secretly(Sandbox::new(), || seif::set_label("public").or(Ok(())))?;
    fails!(child.join(), Failed(Failure::Violation));
    Ok(())
}
