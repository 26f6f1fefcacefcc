//! What the hypercalls promise about buffers, limits, reasons and batches.

use seif_abi::boot::Boot;
use seif_abi::ifc::*;
use seif_abi::{Call, Error, Reply, flag, process};
use seif_calls::{Caller, exit_outcome};
use seif_model::sim::Host;
use seif_monitor::{Config, Monitor, Outcome, Root, TaskId};
use zerocopy::{FromBytes, IntoBytes};

/// A task whose memory has room for outputs at address zero.
struct Guest {
    monitor: Monitor,
    task: TaskId,
    memory: Vec<u8>,
    failure: Option<Error>,
}

const OUTPUTS: usize = 1 << 17;

impl Guest {
    fn new() -> Self {
        let mut monitor = Monitor::new(Config::default());
        let task = monitor.add_root(Root { name: Some("me".into()), ..Root::default() }).unwrap();
        Self { monitor, task, memory: vec![0; OUTPUTS], failure: None }
    }

    fn put(&mut self, bytes: impl AsRef<[u8]>) -> [u64; 2] {
        let address = self.memory.len() as u64;
        self.memory.extend_from_slice(bytes.as_ref());
        [address, bytes.as_ref().len() as u64]
    }

    fn make(&mut self, call: Call) -> Reply {
        let (monitor, memory, failure) = (&mut self.monitor, &mut self.memory, self.failure);
        Caller::new(self.task)
            .answer(&mut Host { monitor, memory, started: vec![], failure }, &call)
    }

    fn call<const N: usize>(&mut self, op: u32, args: [u64; N]) -> Result<u64, Error> {
        self.make(Call::new(op, args)).result().map(|values| values[0])
    }

    fn output(&self, len: u64) -> &str {
        str::from_utf8(&self.memory[..len.try_into().unwrap()]).unwrap()
    }

    fn reason(&mut self) -> &str {
        let len = self.call(REASON, [0, 1024]).unwrap();
        self.output(len)
    }

    fn letter(&mut self, data: impl AsRef<[u8]>) -> Call {
        let [address, len] = self.put(data);
        Call::new(SEND, [self.task.0, 0, 0, address, len])
    }

    /// Lays out a batch whose replies go to address 4096.
    fn batch(&mut self, calls: &[Call]) -> Call {
        let ([address, _], [progress, _]) = (self.put(calls.as_bytes()), self.put([0; 8]));
        Call::new(BATCH, [address, 4096, calls.len() as u64, progress])
    }

    fn reply(&self, index: usize) -> Reply {
        Reply::read_from_prefix(&self.memory[4096 + index * size_of::<Reply>()..]).unwrap().0
    }
}

const RECEIVE: Call = Call::new(RECV, [0, 64, 64, 64]);

#[test]
fn mistakes_get_an_error_and_a_reason() {
    let mut guest = Guest::new();
    let ([mixed, len], [binary, _]) = (guest.put("a & b | c"), guest.put([0xff]));
    let cases = [
        (Call::new(0x7f, []), Error::UNKNOWN_CALL, "there is no call 0x7f"),
        (Call::new(TASK_ID, [1]), Error::INVALID, "is not zero"),
        (Call::new(TASK_ID, []).with(2), Error::INVALID, "is not zero"),
        (Call::new(SET_LABEL, [mixed, len]), Error::INVALID, "the label is malformed"),
        (Call::new(SET_LABEL, [binary, 1]), Error::INVALID, "not UTF-8"),
        (Call::new(SET_LABEL, [u64::MAX, 2]), Error::FAULT, "not in the task's memory"),
        (Call::new(SET_LABEL, [0, MAX_LABEL as u64 + 1]), Error::TOO_LARGE, "limit of 65536"),
        (Call::new(SEND, [1, 0, 0, 0, MAX_DATA as u64 + 1]), Error::TOO_LARGE, "of the data"),
        (Call::new(SEND, [1, 0, 0, 0, 0, 0, 257]), Error::TOO_LARGE, "number of handles"),
        (Call::new(BATCH, [0, 0, 1025]), Error::TOO_LARGE, "number of calls"),
        (Call::new(UNLABEL, [7]), Error::BAD_HANDLE, "no such handle"),
        (Call::new(FREEZE, []), Error::INVALID, "not a template"),
    ];
    for (call, error, reason) in cases {
        assert_eq!(guest.make(call).result(), Err(error), "{call:?}");
        assert_eq!(guest.make(RECEIVE).result(), Err(Error::WOULD_BLOCK));
        assert!(guest.reason().contains(reason), "{call:?}: {}", guest.reason());
    }
}

#[test]
fn a_failed_receive_consumes_nothing() {
    let mut guest = Guest::new();
    let letter = guest.letter([b'x'; 5000]);
    guest.make(letter);
    let sizes = [guest.task.0, 5000, 6, 0, 0];
    for args in [[0, 4999, 5000, 64], [0, 5000, 5000, 5]] {
        let reply = guest.make(Call::new(RECV, args));
        assert_eq!((reply.error, reply.values), (Error::TOO_SMALL.0, sizes));
    }
    let edge = guest.memory.len() as u64 - 4500;
    assert_eq!(guest.call(RECV, [edge, 5000, 0, 64]), Err(Error::FAULT));
    assert_eq!(guest.make(Call::new(RECV, [0, 2, 2, 3]).with(TRUNCATE)).result(), Ok(sizes));
    assert_eq!(guest.output(6), "xxpub\0");
}

#[test]
fn a_message_of_sixteen_mebibytes_arrives_whole() {
    let mut guest = Guest::new();
    let data = b"0123456789abcdef".repeat(1 << 20);
    let (letter, [out, room]) = (guest.letter(&data), guest.put(vec![0; data.len()]));
    assert_eq!(guest.make(letter).error, 0);
    guest.call(RECV, [out, room, 0, 64]).unwrap();
    assert!(guest.memory.ends_with(&data));
}

#[test]
fn a_batch_resumes_where_it_blocked() {
    let mut guest = Guest::new();
    let (ping, pong) = (guest.letter("ping"), guest.letter("pong"));
    let batch = guest.batch(&[ping, RECEIVE, RECEIVE.with(flag::WAIT)]);
    for _ in 0..2 {
        assert_eq!((guest.make(batch).error, guest.output(4)), (Error::WOULD_BLOCK.0, "ping"));
    }
    guest.make(pong);
    assert_eq!((guest.make(batch).values[0], guest.output(4)), (3, "pong"));
    assert_eq!([1, 2].map(|index| guest.reply(index).values[1]), [4, 4]);
    assert_eq!(guest.make(RECEIVE).error, Error::WOULD_BLOCK.0);
}

#[test]
fn a_batch_ends_at_its_first_failure() {
    let banned = [BATCH, SANDBOX, SANDBOX_BOOT, FREEZE, process::FORK];
    let cases = banned.map(|op| (Call::new(op, []), Error::INVALID));
    for (call, error) in cases.into_iter().chain([(RECEIVE, Error::WOULD_BLOCK)]) {
        let mut guest = Guest::new();
        let letter = guest.letter("never");
        let batch = guest.batch(&[Call::new(TASK_ID, []), call, letter]);
        assert_eq!((guest.make(batch).values[0], guest.reply(1).error), (2, error.0));
        assert_eq!(
            (guest.make(RECEIVE).error, guest.monitor.census().tasks),
            (Error::WOULD_BLOCK.0, 1)
        );
    }
}

#[test]
fn options_of_other_releases_are_taken_if_they_ask_for_nothing_unknown() {
    let mut guest = Guest::new();
    let size = size_of::<Sandbox>() as u64;
    let [options, _] = guest.put([vec![0; size_of::<Sandbox>() + 8], vec![1]].concat());
    for len in [0, 16, size, size + 8] {
        guest.call(SANDBOX, [options, len]).unwrap();
    }
    assert_eq!(guest.call(SANDBOX, [options, size + 9]), Err(Error::INVALID));
}

#[test]
fn a_guest_that_cannot_be_made_is_taken_back() {
    for error in [Error::BUDGET, Error::HOST] {
        let mut guest = Guest::new();
        let [boot, len] = guest.put(Boot::default().encode());
        guest.failure = Some(error);
        assert_eq!([guest.call(SANDBOX, []), guest.call(process::FORK, [])], [Err(error); 2]);
        assert_eq!(guest.call(process::SANDBOX_BOOT, [0, 0, boot, len]), Err(error));
        seif_model::sim::drain(&mut guest.monitor);
        assert_eq!(guest.monitor.census().tasks, 1);
    }
}

#[test]
fn names_and_canonical_labels_are_looked_up() {
    let mut guest = Guest::new();
    let ([name, _], [label, len]) =
        (guest.put("me"), guest.put("bob AND (alice OR bob) AND alice"));
    assert_eq!([2, 1].map(|len| guest.call(LOOKUP, [name, len])), [Ok(guest.task.0), Ok(0)]);
    let len = guest.call(LABEL_DOWNGRADE, [label, len, 0, 64]).unwrap();
    assert_eq!(guest.output(len), "alice & bob");
}

#[test]
fn a_guest_cannot_claim_an_outcome_of_the_hosts() {
    let claims = [(0, 259), (1, 9), (1, 65), (2, 0), (3, 127), (3, 0), (4, 0)];
    let outcomes: Vec<_> =
        claims.into_iter().filter_map(|(how, code)| exit_outcome(how, code)).collect();
    assert_eq!(outcomes, [Outcome::Exited(3), Outcome::Signaled(9), Outcome::NotStarted(127)]);
}
