//! Pipes and socket pairs.

use seif_abi::process::{ATOMIC, MAX_CAPACITY, PIPE_CAPACITY, SOCKET_CAPACITY};

use crate::run::*;

const IN: u16 = 0x41;
const OUT: u16 = 0x104;
const ERR: u16 = 0x8;
const HUP: u16 = 0x10;
const NVAL: u16 = 0x20;
const RDHUP: u16 = 0x2000;

/// One task with both ends of a pipe, as handles 1 and 2.
struct Pair {
    run: Run,
    task: TaskId,
}

impl Pair {
    fn new(style: Style) -> Self {
        let mut run = Run::new();
        let task = run.limited(Resource::Queued, 1 << 20);
        assert_eq!(run.new_pipe(task, style).unwrap()[..2], [1, 2]);
        Self { run, task }
    }

    fn write(&mut self, bytes: impl Into<Vec<u8>>) -> Result<usize> {
        self.run.write_pipe(self.task, 2, bytes.into())
    }

    fn read(&mut self, limit: usize) -> Result<(Vec<u8>, usize)> {
        self.run.read_pipe(self.task, 1, limit, false)
    }

    fn polls(&mut self) -> [u16; 2] {
        [1, 2].map(|handle| self.run.poll_pipe(self.task, handle, u16::MAX))
    }

    fn woken(&mut self) -> bool {
        self.run.events(self.task) == READY
    }

    fn funds(&mut self) -> usize {
        self.run.available(self.task, Resource::Queued).try_into().unwrap()
    }
}

#[test]
fn a_pipe_is_a_stream_with_an_end() {
    let mut pipe = Pair::new(Style::Pipe);
    assert_eq!((pipe.read(0), pipe.write("")), (Ok((vec![], 0)), Ok(0)));
    assert_eq!((pipe.read(9), pipe.polls(), pipe.woken()), (Err(WouldBlock), [0, OUT], false));
    assert_eq!((pipe.write("abc"), pipe.write("def")), (Ok(3), Ok(3)));
    assert_eq!((pipe.woken(), pipe.polls()), (true, [IN, OUT]));
    assert_eq!(pipe.run.read_pipe(pipe.task, 1, 2, true), Ok(("ab".into(), 2)));
    assert_eq!(pipe.run.pipe_status(pipe.task, 2).unwrap().available, 6);
    assert_eq!(pipe.read(4), Ok(("abcd".into(), 4)));
    assert_eq!(pipe.run.poll_pipe(pipe.task, 1, OUT), 0);
    pipe.run.close_pipe(pipe.task, 2).unwrap();
    assert_eq!((pipe.woken(), pipe.polls()), (true, [IN | HUP, NVAL]));
    assert_eq!(pipe.run.poll_pipe(pipe.task, 1, 0), HUP);
    assert_eq!((pipe.read(4), pipe.read(4)), (Ok(("ef".into(), 2)), Ok((vec![], 0))));
    assert_eq!(pipe.funds(), (1 << 20) - PIPE_CAPACITY);
    pipe.run.close_pipe(pipe.task, 1).unwrap();
    assert_eq!((pipe.funds(), pipe.run.used(pipe.task, Resource::Handles)), (1 << 20, 0));
}

#[test]
fn an_end_works_one_way() {
    let Pair { mut run, task } = Pair::new(Style::Pipe);
    let bad = Linux(Errno::BadDescriptor);
    assert_eq!(
        (run.write_pipe(task, 1, vec![1]), run.read_pipe(task, 2, 1, false)),
        (Err(bad), Err(bad))
    );
    assert_eq!(
        (run.close_pipe(task, 3), run.shutdown(task, 1, true, true)),
        (Err(bad), Err(Errno::NotSocket.into()))
    );
}

#[test]
fn a_full_pipe_splits_only_long_writes() {
    let mut pipe = Pair::new(Style::Pipe);
    assert_eq!(pipe.write(vec![0; PIPE_CAPACITY - ATOMIC]), Ok(PIPE_CAPACITY - ATOMIC));
    assert_eq!((pipe.polls()[1], pipe.write("x"), pipe.polls()[1]), (OUT, Ok(1), 0));
    assert_eq!(pipe.write(vec![0; ATOMIC]), Err(WouldBlock));
    assert_eq!(pipe.write(vec![0; ATOMIC + 1]), Ok(ATOMIC - 1));
    assert_eq!((pipe.write(vec![0; ATOMIC + 1]), pipe.woken()), (Err(WouldBlock), false));
    pipe.read(10).unwrap();
    assert_eq!((pipe.woken(), pipe.write([0; 10])), (true, Ok(10)));
    assert_eq!(pipe.read(MAX_CAPACITY).unwrap().1, PIPE_CAPACITY);
    assert_eq!(pipe.write(vec![0; MAX_CAPACITY]), Ok(PIPE_CAPACITY));
    pipe.run.close_pipe(pipe.task, 1).unwrap();
    assert_eq!(pipe.run.pipe_status(pipe.task, 2).unwrap().available, 0);
    assert_eq!((pipe.write("x"), pipe.polls()[1]), (Err(Errno::BrokenPipe.into()), OUT | ERR));
}

#[test]
fn bytes_keep_their_order_however_they_are_cut() {
    let mut pipe = Pair::new(Style::Stream);
    let (mut written, mut read) = ((0..=250).cycle(), (0..=250).cycle());
    for step in 0..500 {
        pipe.write(written.by_ref().take(1 + step * 7 % 90).collect::<Vec<u8>>()).unwrap();
        let limit = 1 + step * 11 % 89;
        let (bytes, len) = pipe.read(limit).unwrap();
        assert!(len <= limit && bytes.into_iter().eq(read.by_ref().take(len)));
    }
}

#[test]
fn a_pipe_is_resized_as_on_linux_and_paid_for() {
    let mut pipe = Pair::new(Style::Pipe);
    let resize = |pipe: &mut Pair, size| pipe.run.resize_pipe(pipe.task, 2, size);
    assert_eq!(resize(&mut pipe, 1), Ok(ATOMIC));
    assert_eq!((pipe.write(vec![0; 9000]), pipe.write("x")), (Ok(ATOMIC), Err(WouldBlock)));
    assert_eq!(
        (resize(&mut pipe, ATOMIC), resize(&mut pipe, 100_000)),
        (Ok(ATOMIC), Ok(128 << 10))
    );
    assert_eq!((pipe.woken(), pipe.funds(), pipe.write("x")), (true, 896 << 10, Ok(1)));
    assert_eq!(resize(&mut pipe, 1), Err(Errno::Busy.into()));
    assert_eq!(resize(&mut pipe, MAX_CAPACITY + 1), Err(Errno::NotPermitted.into()));
    assert_eq!((resize(&mut pipe, MAX_CAPACITY), pipe.funds()), (Ok(MAX_CAPACITY), 0));
    assert_eq!(pipe.run.pipe_status(pipe.task, 1).unwrap().capacity, MAX_CAPACITY);
    assert_eq!(resize(&mut Pair::new(Style::Stream), 1), Err(Errno::BadDescriptor.into()));
}

#[test]
fn a_socket_shuts_down_each_way() {
    let mut pair = Pair::new(Style::Stream);
    assert_eq!((pair.funds(), pair.polls()), ((1 << 20) - 2 * SOCKET_CAPACITY, [OUT, OUT]));
    pair.write(vec![0; SOCKET_CAPACITY]).unwrap();
    assert_eq!((pair.polls(), pair.woken()), ([IN | OUT, 0], false));
    assert_eq!(
        [1, 2].map(|it| pair.run.pipe_status(pair.task, it).unwrap().available),
        [SOCKET_CAPACITY, 0]
    );
    pair.run.shutdown(pair.task, 2, false, true).unwrap();
    assert_eq!((pair.woken(), pair.polls()), (true, [IN | OUT | RDHUP, OUT]));
    assert_eq!(pair.write("x"), Err(Errno::BrokenPipe.into()));
    assert_eq!(pair.run.write_pipe(pair.task, 1, "back".into()), Ok(4));
    pair.read(SOCKET_CAPACITY).unwrap();
    pair.run.shutdown(pair.task, 2, true, false).unwrap();
    assert_eq!((pair.polls(), pair.read(1)), ([IN | OUT | RDHUP | HUP; 2], Ok((vec![], 0))));
}

#[test]
fn packets_keep_their_bounds() {
    for (style, errno) in [(Style::Datagram, Errno::Refused), (Style::Seqpacket, Errno::BrokenPipe)]
    {
        let mut pair = Pair::new(style);
        ["abc", "", "de", "f"].into_iter().for_each(|packet| _ = pair.write(packet).unwrap());
        assert_eq!(pair.run.pipe_status(pair.task, 1).unwrap().available, 3);
        assert_eq!(pair.run.read_pipe(pair.task, 1, 2, true), Ok(("ab".into(), 3)));
        let packets = [2, 9, 9, 0].map(|limit| pair.read(limit).unwrap());
        assert_eq!(packets, [("ab".into(), 3), (vec![], 0), ("de".into(), 2), (vec![], 1)]);
        assert_eq!(pair.write(vec![0; SOCKET_CAPACITY - 127]), Err(Errno::PacketSize.into()));
        assert_eq!(pair.write(vec![0; SOCKET_CAPACITY - 128]), Ok(SOCKET_CAPACITY - 128));
        assert_eq!(pair.write(""), Err(WouldBlock));
        pair.read(0).unwrap();
        assert_eq!(
            (pair.write(vec![0; 150_000]), pair.write(vec![0; 150_000])),
            (Ok(150_000), Err(WouldBlock))
        );
        pair.run.close_pipe(pair.task, 1).unwrap();
        assert_eq!(pair.write("x"), Err(errno.into()));
        assert_eq!(pair.run.read_pipe(pair.task, 2, 1, false).is_ok(), style == Style::Seqpacket);
    }
}

#[test]
fn a_rise_closes_the_ends_at_that_moment() {
    let mut pipe = Pair::new(Style::Pipe);
    let writer = pipe.run.child(pipe.task, Sandbox::default());
    pipe.run.child(pipe.task, at("alice"));
    pipe.run.close_pipe(pipe.task, 2).unwrap();
    assert_eq!(pipe.read(1), Err(WouldBlock));
    pipe.run.rise(writer, "alice");
    assert_eq!((pipe.woken(), pipe.read(1)), (true, Ok((vec![], 0))));
    assert_eq!(pipe.run.write_pipe(writer, 2, vec![1]), Err(Denied));
    assert_eq!(pipe.run.poll_pipe(writer, 2, OUT), ERR | HUP);
    assert_eq!(pipe.run.close_pipe(writer, 2), Ok(()));
}

#[test]
fn only_reading_or_writing_a_closed_end_is_a_violation() {
    let mut run = Run::with(Config { kill_on_violation: true, ..Config::default() });
    let task = run.root("public");
    run.new_pipe(task, Style::Pipe).unwrap();
    run.rise(task, "alice");
    assert!(run.pipe_status(task, 2) == Err(Denied) && run.is_alive(task));
    assert!(run.write_pipe(task, 2, vec![1]) == Err(Denied) && !run.is_alive(task));
}

#[test]
fn a_writer_below_a_pipe_learns_nothing_and_pays_for_each_byte() {
    let mut run = Run::new();
    let pipe = run.add_pipe(l("alice"));
    let (writer, reader, other) =
        (run.limited(Resource::Queued, 200_000), run.root("public"), run.root("bob"));
    run.attach(writer, pipe, PipeEnd::Write).unwrap();
    run.attach(reader, pipe, PipeEnd::Read).unwrap();
    run.attach(other, pipe, PipeEnd::Write).unwrap();
    assert_eq!(run.write_pipe(other, 1, vec![1]), Err(Denied));
    assert_eq!(run.write_pipe(writer, 1, vec![0; 99_872]), Ok(99_872));
    assert_eq!([writer, reader].map(|it| run.poll_pipe(it, 1, u16::MAX)), [OUT, IN]);
    assert_eq!(run.poll_pipe(writer, 1, IN), 0);
    assert_eq!(run.pipe_status(reader, 1).unwrap().available, 0);
    assert_eq!(run.read_pipe(reader, 1, MAX_CAPACITY, false).unwrap().1, 99_872);
    assert_eq!(run.label(reader), Ok(&l("alice")));
    run.end(reader, DONE);
    assert_eq!(run.write_pipe(writer, 1, vec![0; 99_872]), Ok(99_872));
    assert_eq!(run.write_pipe(writer, 1, vec![0]), Err(Refusal::Budget(Resource::Queued)));
}

#[test]
fn a_pipe_takes_the_last_two_handles() {
    let mut run = Run::new();
    let task = run.limited(Resource::Handles, 2);
    run.new_pipe(task, Style::Pipe).unwrap();
    assert_eq!(run.available(task, Resource::Handles), 0);
}

#[test]
fn small_writes_share_a_record_unless_the_reader_may_lag() {
    use Scheduler::*;
    let cases = [(RoundRobin, "public", 1), (Lockstep, "alice", 1), (Lockstep, "public", 9)];
    for (scheduler, label, records) in cases {
        let mut run = Run::under(scheduler);
        let (pipe, task) = (run.add_pipe(l("alice")), run.root(label));
        let [_, write] =
            [PipeEnd::Read, PipeEnd::Write].map(|it| run.attach(task, pipe, it).unwrap());
        let before = run.census().records;
        (0..9).for_each(|byte| _ = run.write_pipe(task, write, vec![byte]).unwrap());
        assert_eq!(run.census().records, before + records);
    }
}

#[test]
fn a_task_that_was_woken_is_not_woken_again_until_it_asks_again() {
    let mut pipe = Pair::new(Style::Pipe);
    assert_eq!(pipe.read(1), Err(WouldBlock));
    assert_eq!((pipe.write("a"), pipe.woken()), (Ok(1), true));
    assert_eq!((pipe.write("b"), pipe.woken()), (Ok(1), false));
}
