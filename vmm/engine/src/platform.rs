//! What the engine needs of guests, clocks and threads.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::hash::Hash;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use seif_abi::host::{Cost, GuestMemory, MappedFile, Replace, SharedMapping, SharedWord};
use seif_abi::page::Page;
use seif_abi::{Call, Reply};

use crate::{Poller, Reactor, Worker};

/// KVM and the host's clocks, or a simulation of them.
pub trait Platform: Send + Sync + Sized + 'static {
    /// A guest's memory.
    type Space: Space;
    /// One of its processors.
    type Vcpu: Vcpu<Self::Space>;

    /// A new guest, with nothing in its memory.
    fn guest(&self) -> Result<(Self::Space, Self::Vcpu), Fault>;

    /// A further processor for a guest, with its shared page. Whether or not that works, the guest now
    /// needs [`Vcpu::flush`], and serves no other task.
    fn add_vcpu(
        &self,
        space: &mut Self::Space,
    ) -> Result<(<Self::Space as Space>::Page, Self::Vcpu), Fault>;

    /// For a file whose pages guests may share: its id, and its price in
    /// [`seif_monitor::Resource::SharedFiles`].
    fn shareable(&self, file: &dyn MappedFile) -> Option<(<Self::Space as Space>::FileId, u64)>;

    /// Files whose prices add up to no more than this can all be shared.
    fn shared_file_room(&self) -> u64;

    /// The most guests that the host has threads for.
    fn max_guests(&self) -> u64 {
        u64::MAX
    }

    /// What tasks are told is the size of the machine.
    fn memory(&self) -> u64;

    /// Nanoseconds since the run began.
    fn now(&self) -> u64;

    /// The time of day when the guests' monotonic clocks are at zero.
    fn epoch(&self) -> Duration;

    /// The nanoseconds of CPU time that the calling thread has used, in guests and outside them.
    fn thread_cpu(&self) -> u64;

    /// The seed of a task's random stream, unless that comes from the run's key.
    fn random_seed(&self) -> Result<Option<[u64; 4]>, Fault>;

    /// Has a job done: by [`Job::run`] on a thread of its own that takes no signals, or step by step.
    fn spawn(&self, job: Job<Self>) -> io::Result<()>;
}

/// A file, with its id if its pages are to be shared.
pub type FileToMap<Id> = (Arc<dyn MappedFile>, Option<Id>);

/// A guest's memory. The methods that take `proceed` call it between the steps of long work, and
/// fail if it says no.
pub trait Space: GuestMemory + Send + 'static {
    /// The page that a processor shares with the host, for any thread.
    type Page: Deref<Target = Page> + Send + Sync;
    /// Names one version of a file.
    type FileId: Copy + Eq + Hash + Send;
    /// What a space holds, as far as that makes it quick to turn into another. Equal is quickest,
    /// and the default is what a boot wants.
    type Lineage: Copy + Default + Eq + Send;

    /// The first processor's shared page.
    fn page(&self) -> Self::Page;

    /// What it holds now.
    fn lineage(&self) -> Self::Lineage;

    /// Fills a new or wiped space with the runtime alone.
    fn boot(&mut self) -> Result<(), Fault>;

    /// Readies it to be cloned, while its guest stands still. A template's never runs again.
    fn prepare_to_clone(
        &mut self,
        is_template: bool,
        proceed: &mut dyn FnMut() -> bool,
    ) -> Result<(), Fault>;

    /// Makes a new or wiped space a copy of one that is ready to be cloned.
    fn copy_from(&mut self, parent: &Self, proceed: &mut dyn FnMut() -> bool) -> Result<(), Fault>;

    /// Answers a memory call. A `MAP` of a file has that file.
    fn call(&mut self, call: &Call, file: Option<FileToMap<Self::FileId>>) -> Reply;

    /// The bytes that the task should be charged for. They depend on nothing but what it and its
    /// ancestors have done, and may have grown after any use of the space.
    fn resident(&self) -> u64;

    /// What its mapped files cost, or would with one more. Shared ones cost nothing, and neither do
    /// those that a template had.
    fn mapped_cost(&self, more: Option<&dyn MappedFile>) -> Cost;

    /// Its shared mappings.
    fn shared_mappings(&self) -> Vec<SharedMapping>;

    /// The word of one that is at an address.
    fn shared_word(&self, address: u64) -> Option<SharedWord>;

    /// Takes their pages from the guest, which stands still. It gets them again as it touches them.
    fn detach_shared(&mut self) -> Result<(), Fault>;

    /// Has those with these handles, which are detached, lead to other files or to private copies.
    fn rebind(&mut self, files: &BTreeMap<u64, Arc<dyn MappedFile>>);

    /// The handles of those that have gone since this was last asked. The guest has lost their pages.
    fn take_unmapped(&mut self) -> Result<Vec<u64>, Fault>;

    /// Lets private mappings take their further pages from other files. Files whose pages guests
    /// share are left out.
    fn replace_private(&mut self, replace: Replace<'_>);

    /// Gives the host the memory that the task has freed.
    fn trim(&mut self);

    /// What has gone wrong on the host's side, if anything. The task cannot go on after that.
    fn take_failure(&mut self) -> Option<Fault>;

    /// Whether the guest must exit before it relies on a change.
    fn needs_flush(&self) -> bool;

    /// Does that flush now, if the host can do it alone. No thread of the program may be running.
    fn flush_from_host(&mut self) {}

    /// Whether the guest is rewriting page tables, so that the space must be left alone.
    fn is_flushing(&self) -> bool;
}

/// A guest's processor. Only one thread runs it.
pub trait Vcpu<S>: Send + 'static {
    /// The calling thread, which is the one that runs it.
    fn thread(&mut self) -> Box<dyn VcpuThread>;

    /// Has that thread kicked after a delay, in place of the last such request.
    fn set_alarm(&mut self, delay: Duration) -> Result<(), Fault>;

    /// Puts every register in its reset state, for a new task.
    fn start(&mut self, space: &mut S, start: Start) -> Result<(), Fault>;

    /// Readies the guest to run.
    fn prepare(&mut self, space: &mut S) -> Result<(), Fault>;

    /// In a guest with several processors, which all stand still: does the flush that is due, and says
    /// whether it could. It cannot only if the next run ends in [`Exit::Trap`] at once. It may use up
    /// a kick.
    fn flush(&mut self, space: &mut S) -> Result<bool, Fault>;

    /// Runs the guest. After an error, it can serve no other task.
    fn run(&mut self) -> Result<Exit, Fault>;

    /// After [`Exit::Trap`]: pages in what the guest touched, or passes the exception to its runtime.
    fn resolve(&mut self, space: &mut S);

    /// Has the runtime look at its events, if the program's own code is running, and says whether it is.
    fn interrupt(&mut self) -> Result<bool, Fault>;

    /// Where the guest last stopped.
    fn instruction_pointer(&mut self) -> u64;

    /// Erases a task from the guest's memory and registers, and says whether it can serve another.
    fn wipe(&mut self, space: &mut S) -> bool;
}

/// A processor's thread, for the others.
pub trait VcpuThread: Send + Sync {
    /// Makes [`Vcpu::run`] return there, now or when it is next called.
    fn kick(&self);

    /// What [`Platform::thread_cpu`] would say there.
    fn cpu(&self) -> u64;
}

/// Where a processor begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// In a fresh runtime.
    Boot,
    /// In a copy of its parent's.
    Cloned,
    /// Beside the others of a task that is running.
    Added,
}

/// Why a guest stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It rang the doorbell.
    Doorbell,
    /// It met an exception.
    Trap,
    /// Its thread was kicked.
    Kicked,
}

/// A failure of the host, or a guest that has no way forward.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The host or the guest has no more memory.
    #[error("the guest is out of memory")]
    OutOfMemory,
    /// The guest's processor stopped in a way that no Linux program can go on from.
    #[error(transparent)]
    Stopped(Box<dyn std::error::Error + Send + Sync>),
    /// The host failed this guest.
    #[error(transparent)]
    Host(Box<dyn std::error::Error + Send + Sync>),
    /// The host cannot run any guest.
    #[error(transparent)]
    Unsupported(Box<dyn std::error::Error + Send + Sync>),
}

/// The work of one thread. The run is not over until each has been dropped.
pub enum Job<P: Platform> {
    /// Runs a processor.
    Worker(Box<Worker<P>>),
    /// Answers calls from the shared pages.
    Poller(Poller<P>),
    /// Waits for descriptors and time limits.
    Reactor(Reactor<P>),
}

impl<P: Platform> Job<P> {
    /// A name for its thread.
    pub fn name(&self) -> &'static CStr {
        match self {
            Self::Worker(_) => c"seif-guest",
            Self::Poller(_) => c"seif-poller",
            Self::Reactor(_) => c"seif-reactor",
        }
    }

    /// Does all of it, on the calling thread.
    pub fn run(self) {
        match self {
            Self::Worker(worker) => worker.run(),
            Self::Poller(poller) => poller.run(),
            Self::Reactor(reactor) => reactor.run(),
        }
    }
}
