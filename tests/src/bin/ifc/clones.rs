//! `sandbox`, both ways.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::hint::black_box;
use std::io::{ErrorKind, Read, stdin};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{env, fs};

use seif_sdk::{self as seif, Bytes, Handle, Labeled, Privilege, Sandbox, TaskId, TaskResult};

use crate::{fails, in_clone, scenarios};

scenarios! {
    a_clone_has_its_parents_memory_and_shares_none,
    each_clone_sees_the_memory_of_its_own_moment,
    clones_nest,
    each_clone_has_its_own_random_stream,
    a_child_takes_the_label_clearance_and_privilege_it_is_given,
    a_fresh_boot_has_only_its_arguments,
    a_fresh_boot_needs_a_program_that_can_be_run,
    describe_self,
    a_thousand_tasks_are_alive_at_once,
    wait_in_many_ways,
    clone_a_large_heap,
    show_who_runs_first,
}

static GLOBAL: AtomicU32 = AtomicU32::new(0);
thread_local!(static LOCAL: Cell<u32> = const { Cell::new(0) });

fn a_clone_has_its_parents_memory_and_shares_none() -> TaskResult {
    let (stack, heap) = (Cell::new(0), vec![Cell::new(0); 1 << 18]);
    let set = |value| {
        GLOBAL.store(value, Relaxed);
        LOCAL.set(value);
        heap.iter().chain([black_box(&stack)]).for_each(|cell| cell.set(value));
    };
    let holds = |value| {
        let cells = black_box(&heap).iter().chain([black_box(&stack)]).map(Cell::get);
        cells.chain([GLOBAL.load(Relaxed), LOCAL.get()]).all(|found| found == value)
    };
    set(1);
    let child = seif::to_labeled("public", || {
        seif::recv()?;
        let inherited = holds(1);
        set(3);
        Ok(inherited && holds(3))
    })?;
    set(2);
    seif::send(child.task(), "the parent has written")?;
    assert!(child.join()? && holds(2));
    Ok(())
}

fn each_clone_sees_the_memory_of_its_own_moment() -> TaskResult {
    let mut heap: Vec<Vec<u64>> = Vec::new();
    let sum = |heap: &[Vec<u64>]| heap.iter().flatten().sum::<u64>();
    let mut children = Vec::new();
    for round in 1..=6 {
        // Grow, overwrite and unmap in turn; one round changes nothing.
        match round {
            3 => {}
            5 => drop(heap.remove(0)),
            _ => {
                heap.iter_mut().for_each(|block| block[round * 999] += 1);
                heap.push(vec![round as u64; 1 << 16]);
            }
        }
        let child = seif::to_labeled("public", || Ok(seif::recv().map(|_| sum(&heap))?))?;
        children.push((child, sum(&heap)));
    }
    for (child, expected) in children {
        seif::send(child.task(), "now")?;
        assert_eq!(child.join()?, expected);
    }
    Ok(())
}

fn clones_nest() -> TaskResult {
    fn descend(path: &mut Vec<TaskId>) -> TaskResult<Vec<TaskId>> {
        assert_eq!(seif::parent()?, path.last().copied());
        path.push(seif::task_id()?);
        if path.len() == 20 { Ok(path.clone()) } else { in_clone(|| descend(path)) }
    }
    let mut path = Vec::new();
    assert_eq!(BTreeSet::from_iter(descend(&mut path)?).len(), 20);
    assert_eq!(path.len(), 1);
    Ok(())
}

fn each_clone_has_its_own_random_stream() -> TaskResult {
    fn draw() -> TaskResult<Vec<[u8; 16]>> {
        let mut drawn = [[0; 16]; 2];
        rustix::rand::getrandom(&mut drawn[0], rustix::rand::GetRandomFlags::empty())?;
        fs::File::open("/dev/urandom")?.read_exact(&mut drawn[1])?;
        Ok(drawn.into())
    }
    let nested = || Ok([in_clone(draw)?, draw()?].concat());
    let all = [draw()?, in_clone(draw)?, in_clone(draw)?, in_clone(nested)?, draw()?].concat();
    assert_eq!(BTreeSet::from_iter(all).len(), 12);
    Ok(())
}

fn a_child_takes_the_label_clearance_and_privilege_it_is_given() -> TaskResult {
    let (given, kept) = (Privilege::fresh()?, Privilege::fresh()?);
    let name = given.formula()?;
    seif::set_clearance("alice & bob")?;
    fails!(Sandbox::new().label("carol").spawn(|| Ok(())), Denied(_));
    fails!(Sandbox::new().clearance("top").spawn(|| Ok(())), Denied(_));
    let options = Sandbox::new().label("alice").clearance("alice").privilege(given);
    let child = options.to_labeled("alice & bob", || {
        assert_eq!((&*seif::label()?, &*seif::clearance()?), ("alice", "alice"));
        fails!(Sandbox::new().label("public").spawn(|| Ok(())), Denied(_));
        fails!(kept.formula(), BadHandle(_));
        Ok(Privilege::own()?.ok_or("no privilege")?.formula()?)
    })?;
    assert_eq!(seif::label()?, "public");
    assert_eq!(child.join()?, name);
    Ok(())
}

type Description = (Option<TaskId>, u32, Vec<(String, String)>, bool, String);

/// What a fresh boot finds of its parent, whose value has the handle in the second argument.
fn describe_self() -> TaskResult {
    let handle: Handle = env::args().nth(2).ok_or("no handle")?.parse()?;
    let (global, data) = (GLOBAL.load(Relaxed), fs::read_to_string("/data/a.csv")?);
    let found: Description =
        (seif::parent()?, global, env::vars().collect(), handle.label().is_ok(), data);
    Ok(seif::set_result(&found)?)
}

fn a_fresh_boot_has_only_its_arguments() -> TaskResult {
    GLOBAL.store(7, Relaxed);
    // SAFETY: this program has one thread.
    unsafe { env::set_var("PARENTS", "own") };
    let handle = Labeled::new("public", &7)?.handle().to_string();
    let args = [env::current_exe()?.into_os_string(), "describe_self".into(), handle.into()];
    let child = Sandbox::new().env("ONLY", "this").boot_labeled::<Description>("alice", args)?;
    let mut minimal: BTreeMap<_, _> = env::vars().filter(|(name, _)| name != "PARENTS").collect();
    minimal.insert("LANG".into(), "C.UTF-8".into());
    let given = [("ONLY".into(), "this".into())].into_iter().chain(minimal).collect();
    assert_eq!(child.join()?, (Some(seif::task_id()?), 0, given, false, "secret\n".into()));
    Ok(())
}

fn a_fresh_boot_needs_a_program_that_can_be_run() -> TaskResult {
    let boot = |program: &str| Sandbox::new().boot_labeled::<Bytes>("public", [program]);
    fails!(boot("no-such-program"), Os(error) if error.kind() == ErrorKind::NotFound);
    fails!(boot("/etc/passwd"), Os(error) if error.kind() == ErrorKind::PermissionDenied);
    fails!(boot("false")?.join(), Failed(Failure::Exited(1)));
    boot("true")?.join()?;
    seif::set_clearance("public")?;
    fails!(boot("/data/a.csv"), Os(_) | Denied(_));
    Ok(())
}

/// Starts children that each answer one message with `answer`, and waits until all are running.
fn waiting_children(count: usize, answer: impl Fn(u64) -> u64) -> TaskResult<Vec<TaskId>> {
    let me = seif::task_id()?;
    let child = || {
        seif::send(me, "running")?;
        Ok(seif::send(me, &answer(seif::recv()?.decode()?))?)
    };
    (0..count).map(|_| Ok(seif::sandbox(child).and_then(|_| seif::recv())?.from)).collect()
}

fn sum_of_answers(children: &[TaskId]) -> TaskResult<u64> {
    (1u64..).zip(children).try_for_each(|(n, &child)| seif::send(child, &n))?;
    children.iter().map(|_| Ok(seif::recv()?.decode::<u64>()?)).sum()
}

/// Says `ready`, and lets the test look at the host until it closes stdin.
fn pause() -> TaskResult {
    println!("ready");
    Ok(stdin().read_to_end(&mut Vec::new()).map(drop)?)
}

fn a_thousand_tasks_are_alive_at_once() -> TaskResult {
    assert_eq!(sum_of_answers(&waiting_children(1000, |n| 2 * n)?)?, 1000 * 1001);
    Ok(())
}

fn wait_in_many_ways() -> TaskResult {
    let children = waiting_children(3, |n| n)?;
    let hour = std::time::Duration::from_secs(3600);
    let sleeper = seif::to_labeled("public", || Ok(seif::recv_timeout(hour)?.is_some()))?;
    let joiner = seif::to_labeled("public", || Ok(sleeper.join()?))?;
    pause()?;
    seif::send(sleeper.task(), "wake up")?;
    assert!(joiner.join()?);
    assert_eq!(sum_of_answers(&children)?, 6);
    Ok(())
}

fn clone_a_large_heap() -> TaskResult {
    let heap = black_box(vec![1u8; 128 << 20]);
    let read_all = |_| heap.iter().step_by(4096).map(|&byte| u64::from(byte)).sum();
    let children = waiting_children(12, read_all)?;
    pause()?;
    assert_eq!(sum_of_answers(&children)?, 12 << 15);
    Ok(())
}

fn show_who_runs_first() -> TaskResult {
    let say = |name: &str| -> TaskResult {
        println!("{name}");
        Ok(())
    };
    seif::sandbox(|| seif::sandbox(|| say("grandchild")).map(|_| say("child"))?)?;
    seif::sandbox(|| seif::recv().map(|_| say("never"))?)?;
    seif::sandbox(|| std::process::abort())?;
    say("parent")
}
