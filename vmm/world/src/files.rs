//! One task's view of the world.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use rustix::event::PollFlags;
use seif_abi::file::{self, CURRENT, REDIRECT, STDERR, STDIN, STDOUT};
use seif_abi::host::{GuestMemory, MappedFile, SharedMapping, SharedWord};
use seif_abi::{Call, Error, Reply};
use seif_label::Label;
use seif_monitor::{Charge, Credentials, Resource, Ticket};

use crate::calls::{Answers, Caller, Listing, MAPPING, Parcel, Waiter};
use crate::description::{Access, Description, Object, Position, unique};
use crate::failure::{Failure, Result};
use crate::relabel::Movers;
use crate::shared::Shared;
use crate::stdio::Cursor;
use crate::tmp::Tmp;
use crate::world::Common;
use crate::{Engine, Guard, locks};

/// How often one call may raise the task and start again.
const MAX_RISES: usize = 256;

/// A task's handles and its `/tmp`.
#[derive(Debug)]
pub struct Files {
    world: Arc<Common>,
    /// Its handles and `/tmp` are at this label. A new child has its parent's until it is relabeled.
    who: Credentials,
    own: Own,
}

/// How a call must be ordered under `lockstep`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// No other task can influence it or notice it.
    Private,
    /// It takes a turn.
    Shared,
    /// It takes a turn, and only the world outside the run decides when it stops blocking. So it is
    /// repeated, unseen by the guest, until its answer is not `WOULD_BLOCK`.
    Outside,
}

/// A `/tmp` and the tasks that share it, which all have one label.
#[derive(Debug)]
pub(crate) struct Scratch {
    pub id: u64,
    pub tmp: Shared<Tmp>,
    pub answers: Shared<Answers>,
    pub parcels: Shared<Vec<Parcel>>,
}

impl Scratch {
    pub fn new(label: &Label, tmp: Tmp) -> Arc<Self> {
        let answers = Shared::new(label.clone(), Answers::default());
        let parcels = Shared::new(label.clone(), Vec::new());
        Arc::new(Self { id: unique(), tmp: Shared::new(label.clone(), tmp), answers, parcels })
    }
}

/// The state that is one task's own.
#[derive(Debug)]
pub(crate) struct Own {
    pub handles: BTreeMap<u64, Arc<Description>>,
    pub next_handle: u64,
    pub scratch: Arc<Scratch>,
    /// How many of the handles hold a host descriptor.
    pub descriptors: u64,
    /// What it has paid for those, and for the memory of its handles and its listing.
    pub paid_descriptors: Charge,
    pub paid_memory: Charge,
    /// Where it has taken `F_SETLK` locks.
    pub locked: HashSet<(Label, locks::File)>,
    /// Its waits on shared memory, by the names that it gave them.
    pub futexes: BTreeMap<u64, Arc<Waiter>>,
    pub listing: Option<Listing>,
    pub redirected: Vec<u8>,
    /// How much of a write to a stream is done, while the call is repeated unseen by the task.
    pub unfinished: Option<([u64; 3], usize)>,
    /// It is a template's clone, which has yet to take copies of all that it has inherited.
    pub is_apart: bool,
}

impl Own {
    fn new(who: &Credentials, scratch: Arc<Scratch>) -> Self {
        Self {
            handles: BTreeMap::new(),
            next_handle: STDERR + 1,
            scratch,
            descriptors: 0,
            paid_descriptors: who.account().empty(Resource::Descriptors),
            paid_memory: who.account().empty(Resource::Memory),
            locked: HashSet::new(),
            futexes: BTreeMap::new(),
            listing: None,
            redirected: Vec::new(),
            unfinished: None,
            is_apart: false,
        }
    }

    pub fn insert(&mut self, handle: u64, description: Arc<Description>) {
        self.descriptors += u64::from(description.object.holds_descriptor());
        self.handles.insert(handle, description);
    }

    pub fn remove(&mut self, handle: u64) -> Option<Arc<Description>> {
        let description = self.handles.remove(&handle)?;
        self.descriptors -= u64::from(description.object.holds_descriptor());
        Some(description)
    }
}

impl Files {
    pub(crate) fn first(world: Arc<Common>, operator: &Credentials) -> Self {
        let has_stdin = world.stdin.as_ref().is_some_and(|input| input.join(operator));
        let own = Own::new(operator, Scratch::new(operator.label(), world.empty_tmp()));
        Self { world, who: operator.clone(), own }.with_stdio(has_stdin)
    }

    fn with_stdio(mut self, has_stdin: bool) -> Self {
        let output =
            |index: usize| self.world.outputs[index].as_ref().map(|_| Object::Output(index));
        for (handle, object, access) in [
            (STDIN, has_stdin.then_some(Object::Stdin(Cursor::Shared)), Access::READ),
            (STDOUT, output(0), Access::WRITE),
            (STDERR, output(1), Access::WRITE),
        ] {
            let object = object.unwrap_or(Object::Null);
            let description = Description::new(object, access, Position::default(), &self.who);
            self.own.insert(handle, description.into());
        }
        self
    }

    /// Who the task was when it was last relabeled.
    pub fn credentials(&self) -> &Credentials {
        &self.who
    }

    /// Answers a call of the file group.
    pub fn call(
        &mut self,
        call: &Call,
        memory: &mut dyn GuestMemory,
        engine: &mut dyn Engine,
    ) -> Reply {
        let mut is_lasting = false;
        let answer = self.attempt(engine, |caller| {
            let answer = caller.answer(call, memory);
            is_lasting = caller.saw_only_system;
            answer
        });
        let mut reply = match answer {
            Ok(reply) => reply,
            Err(Failure::Error(error)) => error.into(),
            Err(Failure::Redirect(which)) => Reply::failed(REDIRECT, [which]),
            Err(Failure::Rose) => Error::DENIED.into(),
        };
        if let file::OPEN | file::STAT | file::READ_LINK | file::ACCESS = call.op {
            reply.values[file::LASTING] = is_lasting.into();
        }
        reply
    }

    /// Which `POLL*` bits hold for a handle. If none does, a wake-up has been arranged.
    pub fn poll(&mut self, handle: u64, events: u16, engine: &mut dyn Engine) -> u16 {
        let wanted = PollFlags::from_bits_truncate(events);
        self.caller(engine).poll(handle, wanted).unwrap_or(PollFlags::NVAL).bits()
    }

    /// The bytes of a file that is open for reading, to be mapped.
    pub fn mapped(
        &mut self,
        handle: u64,
        engine: &mut dyn Engine,
    ) -> std::result::Result<Arc<dyn MappedFile>, Error> {
        self.attempt(engine, |caller| caller.map(handle)).map_err(plain)
    }

    /// The same for a shared mapping. Its own handle stays open until [`Self::unmap`]. The guest
    /// must have lost the mapping's pages by then, and before the files are relabeled or released.
    pub fn mapped_shared(
        &mut self,
        wanted: SharedMapping,
        engine: &mut dyn Engine,
    ) -> std::result::Result<Arc<dyn MappedFile>, Error> {
        self.attempt(engine, |caller| caller.map_shared(wanted)).map_err(plain)
    }

    /// What each of the task's shared mappings leads to since its files were last relabeled. With
    /// `to_be_shared` off, and where a right has ended, that is a private mapping, which must then go
    /// through [`crate::copy_if_unreadable`].
    pub fn remap(
        &mut self,
        mappings: &[SharedMapping],
        to_be_shared: bool,
        engine: &mut dyn Engine,
    ) -> Vec<Arc<dyn MappedFile>> {
        self.caller(engine).remap(mappings, to_be_shared)
    }

    /// Closes the handle of a mapping that is gone, or no longer shared.
    pub fn unmap(&mut self, handle: u64, engine: &mut dyn Engine) {
        let mut caller = self.caller(engine);
        caller.unmap(handle);
        caller.return_excess();
    }

    /// Answers a futex call. `word` is what its address leads to, if that is shared.
    pub fn futex(
        &mut self,
        (call, word): (&Call, Option<SharedWord>),
        memory: &mut dyn GuestMemory,
        engine: &mut dyn Engine,
    ) -> std::result::Result<u64, Error> {
        self.attempt(engine, |caller| caller.futex(call, word, memory)).map_err(plain)
    }

    /// A handle for a shared mapping that is no file's. Nothing is behind it after [`Self::remap`].
    pub fn unused_mapping_handle(&mut self) -> u64 {
        self.own.next_handle += 1;
        MAPPING | (self.own.next_handle - 1)
    }

    /// Keeps what these handles lead to, for whichever task redeems the ticket.
    pub fn deposit(
        &mut self,
        handles: &[u64],
        engine: &mut dyn Engine,
    ) -> std::result::Result<Ticket, Error> {
        self.attempt(engine, |caller| caller.deposit(handles)).map_err(plain)
    }

    /// New handles on a ticket's files, or none if the task does not share its sender's `/tmp`.
    pub fn redeem(&mut self, ticket: &Ticket, engine: &mut dyn Engine) -> Vec<u64> {
        self.attempt(engine, |caller| Ok(caller.redeem(ticket))).unwrap_or_default()
    }

    /// Closes the files whose tickets have been dropped. Call it after each call on a pipe.
    pub fn sweep_parcels(&mut self, engine: &mut dyn Engine) {
        self.caller(engine).sweep_parcels(false);
    }

    fn attempt<T>(
        &mut self,
        engine: &mut dyn Engine,
        mut act: impl FnMut(&mut Caller<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut caller = self.caller(engine);

        let mut attempts = std::iter::repeat_with(|| act(&mut caller)).take(MAX_RISES);
        let result = attempts.find(|result| !matches!(result, Err(Failure::Rose)));
        caller.return_excess();
        result.unwrap_or(Err(Failure::Rose))
    }

    fn caller<'a>(&'a mut self, engine: &'a mut dyn Engine) -> Caller<'a> {
        Caller::new(&self.world, &mut self.own, Guard { engine, who: &mut self.who })
    }

    /// For a child that keeps every handle.
    #[must_use]
    pub fn fork(&self) -> Self {
        self.child(self.own.handles.keys())
    }

    /// For a child that keeps these handles. Unknown ones are left out.
    #[must_use]
    pub fn subset(&self, handles: &[u64]) -> Self {
        self.child(handles.iter())
    }

    /// For a child with the run's stdout and stderr, and an empty stdin.
    #[must_use]
    pub fn fresh(&self) -> Self {
        self.subset(&[]).with_stdio(false)
    }

    /// Readies a template's files, so that making a clone changes nothing at the template's label.
    pub fn freeze(&self) {
        drop(self.fork());
        for description in self.own.handles.values() {
            if let (&Object::Stdin(cursor), Some(input)) = (&description.object, &self.world.stdin)
            {
                input.branch(cursor, 0, false, &self.who);
            }
        }
    }

    /// For a clone of a template: every handle, but its own offsets and its own copy of `/tmp`.
    /// The template's connections are closed for it. Relabel it before the template is released.
    #[must_use]
    pub fn fork_apart(&self) -> Self {
        let mut child = self.fork();
        child.own.is_apart = true;
        child
    }

    fn child<'a>(&self, handles: impl Iterator<Item = &'a u64>) -> Self {
        let mut own = Own::new(&self.who, self.own.scratch.clone());
        own.next_handle = self.own.next_handle;
        for (&handle, description) in handles.filter_map(|h| self.own.handles.get_key_value(h)) {
            if !own.handles.contains_key(&handle) {
                description.state.write(&self.who.own(), |state| state.is_inherited = true);
                own.insert(handle, description.clone());
            }
        }
        Self { world: self.world.clone(), who: self.who.clone(), own }
    }

    /// Parts the task from all that it may no longer change, and pays for what it has inherited.
    /// A task that cannot pay ends out of memory.
    pub fn relabel(&mut self, engine: &mut dyn Engine) {
        self.caller(engine).relabel();
    }

    /// The same for all members of a tree whose label has changed, which go on sharing what they
    /// shared. The engine acts for the first.
    pub fn relabel_together(members: Vec<&mut Self>, engine: &mut dyn Engine) {
        let Some(world) = members.first().map(|first| first.world.clone()) else { return };
        let members = members.into_iter().map(|files| (&mut files.own, &mut files.who)).collect();
        Movers { world: &world, engine, members }.relabel_together();
    }

    /// Closes everything.
    pub fn release(mut self, engine: &mut dyn Engine) {
        self.caller(engine).release();
    }

    /// Whether `call` writes to a stream whose state the task may not know. Under any scheduler
    /// it must then be treated as [`Sharing::Outside`] is, however long the stream is full.
    pub fn is_blind(&self, call: &Call) -> bool {
        let description = (call.op == file::WRITE).then(|| self.own.handles.get(&call.args[0]));
        let state = match description.flatten().map(|description| &description.object) {
            Some(&Object::Output(index)) => self.world.outputs[index].as_ref().map(|it| &it.state),
            Some(Object::Connection(to)) => Some(&self.world.servers[to.server].endpoint.label),
            _ => None,
        };
        state.is_some_and(|state| self.who.read(state).is_none())
    }

    /// How to order `call` under `lockstep`.
    pub fn sharing(&self, call: &Call) -> Sharing {
        let [handle, _, path_len, offset, ..] = call.args;
        let Some(description) = self.own.handles.get(&handle) else { return Sharing::Shared };
        let is_constant = match &description.object {
            Object::Host(file) => self.world.volumes[file.volume].is_constant(),
            _ => false,
        };
        let is_own = is_constant && !description.state.read(&self.who.own(), |it| it.is_inherited);
        match (call.op, &description.object) {
            (file::READ, Object::Stdin(_))
            | (file::WRITE, Object::Output(_))
            | (file::WRITE | file::ESTABLISHED, Object::Connection(_)) => Sharing::Outside,
            (file::READ, _) if is_constant && offset != CURRENT => Sharing::Private,
            (file::STAT, _) if is_constant && path_len == 0 => Sharing::Private,
            (file::READ | file::SEEK, _) if is_own => Sharing::Private,
            _ => Sharing::Shared,
        }
    }
}

/// The error for a call that walks no path.
fn plain(failure: Failure) -> Error {
    match failure {
        Failure::Error(error) => error,
        Failure::Rose | Failure::Redirect(_) => Error::DENIED,
    }
}
