//! Names, envelopes, records and rings.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use seif_abi::host::RingMemory;
use seif_abi::process::LOST;
use seif_abi::ring;

use crate::run::*;

const POLLHUP: u16 = 0x10;

fn open(run: &mut Run, task: TaskId, name: &str, style: Style, side: PipeEnd) -> Result<u64> {
    let (name, record, creates) = (name.into(), Vec::new(), side == PipeEnd::Read);
    let wanted =
        OpenPipe { name, style, side, record, creates, is_exclusive: false, needs_reader: false };
    run.open_pipe(task, &wanted).map(|(handle, _)| handle)
}

fn give(run: &mut Run, task: TaskId, socket: u64, pipe: u64) -> Result<usize> {
    let enclosed = Enclosed { note: vec![0], pipes: vec![pipe], files: None };
    run.send_pipe(task, socket, vec![0], Some(&enclosed), RingUse::Never)
}

fn take(run: &mut Run, task: TaskId, socket: u64) -> u64 {
    let how = PipeRead { limit: 1, room: 99, ..PipeRead::default() };
    run.receive_pipe(task, socket, how).unwrap().enclosed.unwrap().pipes[0]
}

#[test]
fn a_name_is_found_only_where_tmp_is_shared() {
    let mut run = Run::new();
    let (owner, stranger) = (run.root("public"), run.root("public"));
    let (clone, higher) = (run.child(owner, Sandbox::default()), run.child(owner, at("alice")));
    open(&mut run, owner, "name", Style::Inbox, PipeEnd::Read).unwrap();
    let reach = |run: &mut Run, task| open(run, task, "name", Style::Inbox, PipeEnd::Write);
    assert!([stranger, higher].iter().all(|&it| reach(&mut run, it) == Err(Linux(Errno::Refused))));
    let handle = reach(&mut run, clone).unwrap();
    run.close_pipe(clone, handle).unwrap();
    run.rise(owner, "alice");
    assert!(reach(&mut run, owner).is_ok() && reach(&mut run, clone).is_err());
}

#[test]
fn a_socket_carries_no_end_below_its_own_label() {
    let mut run = Run::new();
    let (task, _) = run.privileged("public", "alice");
    let [_, low, _] = run.new_pipe(task, Style::Pipe).unwrap();
    let [old, ..] = run.new_pipe(task, Style::Stream).unwrap();
    run.rise(task, "alice");
    let [socket, ..] = run.new_pipe(task, Style::Stream).unwrap();
    for (socket, pipe) in [(socket, low), (old, socket)] {
        assert_eq!(give(&mut run, task, socket, pipe), Err(Linux(Errno::NotPermitted)));
    }
}

#[test]
fn an_end_in_flight_rises_with_its_tree_or_is_closed_by_the_rise() {
    let mut run = Run::with(Config { rise: Rise::Together, ..Config::default() });
    let root = run.root("public");
    let [outer_reader, outer_writer, _] = run.new_pipe(root, Style::Pipe).unwrap();
    let member = run.child(root, Sandbox::default());
    run.close_pipe(root, outer_writer).unwrap();
    let [sender, receiver, _] = run.new_pipe(member, Style::Datagram).unwrap();
    let [reader, writer, _] = run.new_pipe(member, Style::Pipe).unwrap();
    for end in [outer_writer, writer] {
        give(&mut run, member, sender, end).and(run.close_pipe(member, end)).unwrap();
    }
    assert_eq!(run.poll_pipe(root, outer_reader, 0), 0);
    assert_eq!(run.may_read(member, &l("alice"), cause).err(), Some(Again));
    let rise = run.take_rise(member).unwrap();
    Monitor::rise(&mut run, member, &rise).unwrap();
    assert_eq!(run.poll_pipe(root, outer_reader, 0), POLLHUP);
    assert_eq!(take(&mut run, member, receiver), LOST);
    let writer = take(&mut run, member, receiver);
    assert_eq!(run.write_pipe(member, writer, b"risen".into()), Ok(5));
    assert_eq!(run.read_pipe(member, reader, 9, false), Ok((b"risen".into(), 5)));
}

#[test]
fn an_end_in_flight_costs_a_handle_until_it_arrives_or_is_dropped() {
    let mut run = Run::new();
    let budget = Budget::default().with(Resource::Handles, 6);
    let task = run.start(Root { budget, ..Root::default() });
    let [sender, receiver, _] = run.new_pipe(task, Style::Stream).unwrap();
    let [_, writer, _] = run.new_pipe(task, Style::Pipe).unwrap();
    let sent = [(); 3].map(|()| give(&mut run, task, sender, writer));
    assert_eq!(sent, [Ok(1), Ok(1), Err(Refusal::Budget(Resource::Handles))]);
    assert_ne!(take(&mut run, task, receiver), LOST);
    run.close_pipe(task, receiver).unwrap();
    assert_eq!(run.available(task, Resource::Handles), 2);
}

#[test]
fn a_long_chain_of_sockets_in_flight_closes_whole() {
    let mut run = Run::new();
    let task = run.root("public");
    let [_, mut inner, _] = run.new_pipe(task, Style::Pipe).unwrap();
    for _ in 0..20_000 {
        let [sender, receiver, _] = run.new_pipe(task, Style::Stream).unwrap();
        give(&mut run, task, sender, std::mem::replace(&mut inner, receiver)).unwrap();
        [sender, sender - 1].into_iter().for_each(|it| _ = run.close_pipe(task, it));
    }
    run.end(task, DONE);
    assert_eq!(run.census().pipes, 0);
}

#[test]
fn sockets_that_only_carry_each_other_are_closed_with_their_last_handle() {
    let mut run = Run::new();
    let task = run.root("public");
    let [reader, writer, _] = run.new_pipe(task, Style::Pipe).unwrap();
    let [one, other] = [(); 2].map(|()| run.new_pipe(task, Style::Stream).unwrap());
    for (socket, end) in [(one[0], other[1]), (other[0], one[1]), (one[0], writer)] {
        give(&mut run, task, socket, end).unwrap();
    }
    for end in [writer, one[1], one[0], other[0]] {
        run.close_pipe(task, end).unwrap();
    }
    assert_eq!(run.poll_pipe(task, reader, 0), 0);
    run.close_pipe(task, other[1]).unwrap();
    assert_eq!((run.poll_pipe(task, reader, 0), run.census().pipes), (POLLHUP, 1));
}

#[test]
fn a_clone_at_the_same_label_changes_nothing_that_its_makers_runtime_trusts() {
    let mut run = Run::new();
    let (maker, _) = run.privileged("public", "alice");
    let record = open(&mut run, maker, "", Style::Record, PipeEnd::Read).unwrap();
    let (child, clone) = (run.forked(maker).0, run.child(maker, Sandbox::default()));
    assert_eq!(run.store_record(clone, record, b"forged", 0), Err(Denied));
    assert_eq!(run.status_flags(clone, 1, Some(7)), Ok(Some(7)));
    assert_eq!((run.status_flags(maker, 1, None), run.flag_changes(maker)), (Ok(None), 0));
    assert_eq!(run.store_record(child, record, b"true", 0), Ok(()));
    assert_eq!(run.store_record(maker, record, b"late", 0), Err(Linux(Errno::Busy)));
    assert_eq!(
        run.status_flags(child, 1, Some(8)).and(run.status_flags(maker, 1, None)),
        Ok(Some(8))
    );
}

struct Memory([AtomicU32; 2], Mutex<Vec<u8>>);

impl RingMemory for Memory {
    fn word(&self, offset: usize) -> &AtomicU32 {
        &self.0[usize::from(offset == ring::TAIL)]
    }

    fn read(&self, offset: usize, into: &mut [u8]) {
        into.copy_from_slice(&self.1.lock().unwrap()[offset..][..into.len()]);
    }

    fn write(&self, offset: usize, from: &[u8]) {
        self.1.lock().unwrap()[offset..][..from.len()].copy_from_slice(from);
    }

    fn descriptor(&self) -> i32 {
        -1
    }
}

/// Uses a pipe until its writer is sent to a ring, and says whether it was.
fn is_lent(run: &mut Run, [reader, writer]: [TaskId; 2], [from, to, _]: [u64; 3]) -> bool {
    (0..1000).any(|_| {
        let how = PipeRead { limit: 9, ring: RingUse::Sleeps, ..PipeRead::default() };
        let written = run.send_pipe(writer, to, vec![0], None, RingUse::Sleeps);
        _ = run.receive_pipe(reader, from, how);
        written == Err(Linux(Errno::InRing))
    })
}

#[test]
fn only_processes_of_one_tree_get_a_ring_and_only_under_rr() {
    for (scheduler, is_forked) in [
        (Scheduler::RoundRobin, true),
        (Scheduler::RoundRobin, false),
        (Scheduler::Sequential, true),
    ] {
        let mut run = Run::under(scheduler);
        let parent = run.root("public");
        let pipe = run.new_pipe(parent, Style::Pipe).unwrap();
        let child =
            if is_forked { run.forked(parent).0 } else { run.child(parent, Sandbox::default()) };
        let is_due = is_forked && scheduler == Scheduler::RoundRobin;
        assert_eq!(is_lent(&mut run, [parent, child], pipe), is_due);
        assert_eq!(run.lend_ring(child, (pipe[1], PipeEnd::Write), None).is_ok(), is_due);
    }
}

#[test]
fn a_ring_is_recalled_whatever_its_writer_has_left_in_it() {
    for (head, len) in [(ring::LIVE | 5, 5), (u32::MAX, ring::CAPACITY), (0, 0)] {
        let mut run = Run::new();
        let parent = run.root("public");
        let pipe = run.new_pipe(parent, Style::Pipe).unwrap();
        let child = run.forked(parent).0;
        assert!(is_lent(&mut run, [parent, child], pipe));
        let memory = Arc::new(Memory(Default::default(), vec![0; ring::SIZE].into()));
        run.lend_ring(child, (pipe[1], PipeEnd::Write), Some(memory.clone())).unwrap();
        memory.word(ring::HEAD).store(head, SeqCst);
        run.end(child, Outcome::Killed);
        assert_eq!(run.pipe_status(parent, pipe[0]).unwrap().available, len);
        assert!(memory.0.iter().all(|word| word.load(SeqCst) & ring::LIVE == 0));
    }
}
