//! Decodes the IFC and process hypercalls onto the monitor.
//!
//! Everything that a guest passes is copied out of its memory once and then checked. Payloads are
//! copied and labels parsed outside the monitor's lock. There is no KVM here, so all of it runs
//! and is fuzzed in-process.
//!
//! # How to drive it
//!
//! Keep one [`Caller`] for each task, and implement [`Engine`] for whatever has the task's memory
//! at hand. For a call of the IFC or process group, pass [`access`] to the monitor's `begin`, then
//! call [`Caller::answer`]. It never blocks and ignores `WAIT` and the deadline: on `WOULD_BLOCK`
//! the same call can be made again.
//!
//! For a pipe in a `POLL`, use the monitor's `watch_pipe`. For an `EXIT`, see [`exit_outcome`].
#![forbid(unsafe_code)]

mod batch;
mod failure;
mod label;
mod memo;
mod message;
mod object;
mod pipe;
mod process;
mod request;
mod sandbox;

use seif_abi::boot::Boot;
use seif_abi::host::GuestMemory;
use seif_abi::{Call, Error, Reply, ifc, process as unix};
use seif_monitor::{Access, Monitor, Refusal, TaskId, Ticket};

pub use process::exit_outcome;

use failure::Failure;
use request::Request;

/// What answering a call needs of the host, beside the caller's memory.
///
/// A child's thread may be started at once, but its guest must wait for the monitor's `may_run`.
/// The monitor may have ended the child already. If making it fails, the monitor is told, and
/// the caller only if it may know; `BUDGET` stands for the child's memory. So whatever the making
/// does at the caller's label must be the same whether it succeeds or fails.
pub trait Engine: GuestMemory {
    /// Runs `f` with the monitor locked, then carries out its effects.
    fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R;

    /// While this is on, the monitor may stay locked between uses, and its effects wait.
    fn keep_locked(&mut self, _is_on: bool) {}

    /// Comes between the steps of a long call. It lets others have the monitor, and charges the
    /// caller for the host's time, which may end it.
    fn checkpoint(&mut self) -> Result<(), Refusal>;

    /// Takes back a buffer that [`GuestMemory::read_vec`] may have given.
    fn recycle(&mut self, _buffer: Vec<u8>) {}

    /// Has the world keep what these file handles of the caller's lead to.
    fn deposit(&mut self, _files: &[u64]) -> Result<Ticket, Error> {
        Err(Error::BAD_HANDLE)
    }

    /// New handles on those files, or none if they cannot reach the caller.
    fn redeem(&mut self, _ticket: &Ticket) -> Vec<u64> {
        Vec::new()
    }

    /// Copies the caller's guest and its file handles for `child`, whose label may be higher. The
    /// child starts with `reply` as the answer to this call.
    fn start_clone(&mut self, child: TaskId, reply: Reply) -> Result<(), Error>;

    /// Boots a fresh guest for `child`.
    fn start_fresh(&mut self, child: TaskId, boot: Boot, files: Files) -> Result<(), Error>;

    /// Snapshots the caller's guest and file handles as a template. Its clones start with the
    /// reply `[the host's task, 1]`. The monitor's `may_run` never lets the caller itself go on.
    fn freeze(&mut self) -> Result<(), Error>;
}

/// The file handles that a fresh guest starts with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Files {
    /// The run's stdout and stderr, under their usual numbers, which the boot record has.
    Run,
    /// These of the caller's, under the same numbers. They have not been checked.
    Inherited(Vec<u64>),
}

/// Answers the calls of one task.
pub struct Caller {
    task: TaskId,
    memo: memo::Memo,
}

/// Whether a call of the IFC or process group has to wait for its turn.
pub fn access(call: &Call) -> Access {
    match call.op {
        ifc::TASK_ID
        | ifc::GET_LABEL
        | ifc::GET_CLEARANCE
        | ifc::SET_CLEARANCE
        | ifc::REASON
        | ifc::LOOKUP
        | ifc::LABEL_FLOWS..=ifc::LABEL_DOWNGRADE
        | ifc::LABEL_OF
        | unix::COLLECT => Access::Private,
        _ => Access::Shared,
    }
}

impl Caller {
    /// For this task.
    pub fn new(task: TaskId) -> Self {
        Self { task, memo: memo::Memo::default() }
    }

    /// Carries out one call.
    pub fn answer(&mut self, engine: &mut impl Engine, call: &Call) -> Reply {
        Request { engine, task: self.task, memo: &mut self.memo, copies: Vec::new() }.answer(call)
    }
}

type Handler<'a, E> = fn(&mut Request<'a, E>, &Call) -> Result<Reply, Failure>;

/// A call's handler, how many arguments it has, and which flags beside `WAIT`.
fn route<'a, E: Engine>(op: u32) -> Option<(Handler<'a, E>, usize, u32)> {
    use Request as R;
    const WAIT_FLAGS: u32 = unix::PEEK | unix::STOPPED | unix::CONTINUED | unix::NOT_EXITED;
    Some(match op {
        ifc::TASK_ID => (R::task_id, 0, 0),
        ifc::GET_LABEL => (R::get_label, 2, 0),
        ifc::SET_LABEL => (R::set_label, 3, 0),
        ifc::GET_CLEARANCE => (R::get_clearance, 2, 0),
        ifc::SET_CLEARANCE => (R::set_clearance, 2, 0),
        ifc::REASON => (R::reason, 2, 0),
        ifc::LOOKUP => (R::lookup, 2, 0),
        ifc::LABEL_FLOWS => (R::label_flows, 5, 0),
        ifc::LABEL_JOIN => (R::label_join, 6, 0),
        ifc::LABEL_MEET => (R::label_meet, 6, 0),
        ifc::LABEL_DOWNGRADE => (R::label_downgrade, 5, 0),
        ifc::SEND => (R::send, 8, ifc::LOSSY),
        ifc::RECV => (R::recv, 7, ifc::DROP_HIDDEN | ifc::TRUNCATE),
        ifc::BATCH => (R::batch, 4, 0),
        ifc::SANDBOX => (R::sandbox, 2, 0),
        ifc::FREEZE => (R::freeze, 0, 0),
        ifc::SET_RESULT => (R::set_result, 2, 0),
        ifc::KILL => (R::kill, 2, 0),
        ifc::LABEL => (R::new_value, 5, 0),
        ifc::UNLABEL => (R::unlabel, 4, 0),
        ifc::LABEL_OF => (R::label_of, 3, 0),
        ifc::NEW_REF => (R::new_ref, 5, 0),
        ifc::READ_REF => (R::read_ref, 4, 0),
        ifc::WRITE_REF => (R::write_ref, 4, 0),
        ifc::FREE => (R::free, 2, ifc::DESTROY),
        ifc::OWN_PRIVILEGE => (R::own_privilege, 0, 0),
        ifc::DELEGATE => (R::delegate, 3, 0),
        ifc::COMBINE => (R::combine, 2, 0),
        ifc::NEW_PRINCIPAL => (R::new_principal, 0, 0),

        unix::FORK => (R::fork, 0, 0),
        unix::RESERVE => (R::reserve, 0, 0),
        unix::SPAWN => (R::spawn, 7, 0),
        unix::ABANDON => (R::abandon, 3, 0),
        unix::SANDBOX_BOOT => (R::sandbox_boot, 4, 0),
        unix::WAIT => (R::wait, 1, WAIT_FLAGS),
        unix::REPORT_STOP => (R::report_stop, 1, 0),
        unix::AUTO_REAP => (R::auto_reap, 1, 0),
        unix::ORPHAN_SIGNAL => (R::orphan_signal, 2, 0),
        unix::SIGNAL => (R::signal, 4, 0),
        unix::COLLECT => (R::collect, 0, 0),
        unix::IDENTITY => (R::identity, 1, 0),
        unix::SET_GROUP => (R::set_group, 2, 0),
        unix::NEW_SESSION => (R::new_session, 1, 0),
        unix::SET_TITLE => (R::set_title, 3, 0),
        unix::TITLE => (R::title, 3, 0),
        unix::RELATIVES => (R::relatives, 2, 0),
        unix::PIPE => (R::pipe, 0, 0),
        unix::SOCKET_PAIR => (R::socket_pair, 1, 0),
        unix::READ => (R::read_pipe, 5, unix::PEEK | unix::MAPS | unix::NAP),
        unix::WRITE => (R::write_pipe, 9, unix::MAPS),
        unix::CLOSE => (R::close_pipes, 10, 0),
        unix::SHUTDOWN => (R::shutdown, 2, 0),
        unix::STATUS => (R::pipe_status, 1, 0),
        unix::RESIZE => (R::resize_pipe, 2, 0),
        unix::OPEN => (R::open_pipe, 6, unix::CREATE | unix::EXCLUSIVE | unix::NEEDS_READER),
        unix::MEET => (R::meet_pipe, 1, 0),
        unix::LOAD => (R::load_record, 3, unix::WATCH),
        unix::STORE => (R::store_record, 4, 0),
        unix::WAKE => (R::wake_pipe, 1, 0),
        unix::FLAGS => (R::status_flags, 2, 0),
        _ => return None,
    })
}
