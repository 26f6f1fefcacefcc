//! Guests that are random programs, and a clock that the driver sets.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use seif_abi::host::{
    Cost, GuestMemory, MappedFile, Replace, SharedFile, SharedMapping, SharedWord, UncheckedAddress,
};
use seif_abi::page::Page;
use seif_abi::{Call, Error, Reply, memory};
use seif_engine::{Exit, Fault, Job, Platform, Start, VcpuThread};
use seif_monitor::TaskId;

use crate::calls::Focus;
use crate::driver::Sight;
use crate::guest::Guest;

/// How many files guests can share.
const SHARED_FILES: u64 = 12;
/// The CPU time of one step of a program, in nanoseconds.
const STEP: u64 = 10_000;

/// What the driver and the guests tell each other.
#[derive(Default)]
pub struct Board {
    pub now: u64,
    /// The CPU time of the thread whose step it is.
    pub cpu: u64,
    /// If its task is hidden from the observer: what makes it differ from run to run.
    pub secret: Option<u64>,
    pub may_spin: bool,
    pub focus: Focus,
    /// Its guest has just spun, and goes on doing so until this alarm.
    pub spins_until: Option<u64>,
    /// The programs of the first tasks.
    pub first: HashMap<TaskId, Guest>,
    /// What its guest has just been told, if it is visible.
    pub told: Option<Sight>,
    pub jobs: Vec<Job<Simulated>>,
}

#[derive(Clone, Default)]
pub struct Simulated(Arc<Mutex<Board>>);

/// A guest's state. A clone of its task gets a copy.
#[derive(Clone, Default)]
struct State {
    guest: Option<Guest>,
    anonymous: u64,
    /// Its mapped files, and whether each is shared.
    mapped: Vec<(Arc<dyn MappedFile>, bool)>,
    /// The handles of the shared mappings that have gone.
    unmapped: Vec<u64>,
    /// How many of the files its template has paid for.
    prepaid: usize,
}

/// Stands for both the memory and the processor of a guest.
#[derive(Clone)]
pub struct Machine {
    platform: Simulated,
    page: Arc<Page>,
    state: Arc<Mutex<State>>,
    alarm: u64,
}

impl Simulated {
    pub fn board(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap()
    }
}

impl Platform for Simulated {
    type Space = Machine;
    type Vcpu = Machine;

    fn guest(&self) -> Result<(Machine, Machine), Fault> {
        // SAFETY: a page is all atomic integers, and a new guest's is zero.
        let page = unsafe { Arc::new_zeroed().assume_init() };
        let machine = Machine { platform: self.clone(), page, state: Arc::default(), alarm: 0 };
        Ok((machine.clone(), machine))
    }

    /// A program is one thread. So the call is paid for, and then fails as on a host that is full.
    fn add_vcpu(&self, _: &mut Machine) -> Result<(Arc<Page>, Machine), Fault> {
        Err(Fault::OutOfMemory)
    }

    /// Each such file of the stage starts with a byte of its own.
    fn shareable(&self, file: &dyn MappedFile) -> Option<(u8, u64)> {
        let mut first = [0];
        file.shareable().and(file.read_at(0, &mut first).ok()).map(|_| (first[0], 1))
    }

    fn shared_file_room(&self) -> u64 {
        SHARED_FILES
    }

    fn memory(&self) -> u64 {
        1 << 30
    }

    fn now(&self) -> u64 {
        self.board().now
    }

    fn epoch(&self) -> Duration {
        Duration::from_secs(1000)
    }

    fn thread_cpu(&self) -> u64 {
        self.board().cpu
    }

    fn random_seed(&self) -> Result<Option<[u64; 4]>, Fault> {
        Ok(None)
    }

    fn spawn(&self, job: Job<Self>) -> io::Result<()> {
        self.board().jobs.push(job);
        Ok(())
    }
}

impl Machine {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn with_memory<T>(&self, act: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        act(&mut self.state().guest.as_mut().expect("it has made a call").memory)
    }
}

impl GuestMemory for Machine {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        self.with_memory(|memory| memory.read(from, into))
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.with_memory(|memory| memory.write(to, from))
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.with_memory(|memory| GuestMemory::prepare(memory, to, len))
    }
}

impl seif_engine::Space for Machine {
    type Page = Arc<Page>;
    type FileId = u8;
    type Lineage = ();

    fn page(&self) -> Arc<Page> {
        self.page.clone()
    }

    fn lineage(&self) {}

    fn boot(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    fn prepare_to_clone(
        &mut self,
        is_template: bool,
        _: &mut dyn FnMut() -> bool,
    ) -> Result<(), Fault> {
        let state = &mut *self.state();
        if is_template {
            state.prepaid = state.mapped.len();
        }
        Ok(())
    }

    fn copy_from(&mut self, parent: &Self, _: &mut dyn FnMut() -> bool) -> Result<(), Fault> {
        *self.state() = parent.state().clone();
        Ok(())
    }

    /// A mapping of a file answers with its first bytes, as reading the memory would. `PROTECT`
    /// stands for a load from every mapping and then a store, neither of which meets a check.
    fn call(&mut self, call: &Call, file: Option<(Arc<dyn MappedFile>, Option<u8>)>) -> Reply {
        let (state, mut first) = (&mut *self.state(), [0; 8]);
        match file {
            Some((file, id)) => {
                _ = file.read_at(0, &mut first);
                state.mapped.push((file, id.is_some()));
            }
            None if call.op == memory::MAP => state.anonymous += call.args[1],
            None if call.op == memory::PROTECT => {
                for (file, _) in &state.mapped {
                    let mut word = [0; 8];
                    _ = file.read_at(0, &mut word);
                    first = (u64::from_le_bytes(first).rotate_left(7) ^ u64::from_le_bytes(word))
                        .to_le_bytes();
                    _ = file.shared().map(|file| file.write_at(0, &call.args[1].to_le_bytes()));
                }
            }
            None => {
                state.anonymous = 0;
                let gone = state.mapped.split_off(state.prepaid);
                state
                    .unmapped
                    .extend(gone.iter().filter_map(|(it, _)| Some(it.shared()?.handle())));
            }
        }
        Reply::ok([u64::from_le_bytes(first)])
    }

    fn resident(&self) -> u64 {
        let state = self.state();
        state.anonymous
            + 4096 * state.mapped.iter().filter(|(_, is_shared)| !is_shared).count() as u64
    }

    fn mapped_cost(&self, more: Option<&dyn MappedFile>) -> Cost {
        let state = self.state();
        let own = state.mapped[state.prepaid..].iter().filter(|(_, is_shared)| !is_shared);
        let costs: HashMap<_, _> =
            own.map(|it| &*it.0).chain(more).filter_map(MappedFile::cost).collect();
        costs.into_values().fold(Cost::default(), std::ops::Add::add)
    }

    fn shared_mappings(&self) -> Vec<SharedMapping> {
        let describe = |it: &dyn SharedFile| SharedMapping {
            handle: it.handle(),
            is_written: it.is_writable(),
            windows: 1,
        };
        self.state().mapped.iter().filter_map(|(file, _)| file.shared().map(describe)).collect()
    }

    /// Every address leads to the start of the last shared mapping.
    fn shared_word(&self, _: u64) -> Option<SharedWord> {
        Some(SharedWord { handle: self.shared_mappings().last()?.handle, offset: 0 })
    }

    fn detach_shared(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    fn rebind(&mut self, files: &BTreeMap<u64, Arc<dyn MappedFile>>) {
        let State { mapped, unmapped, .. } = &mut *self.state();
        for (file, _) in mapped {
            let Some(handle) = file.shared().map(SharedFile::handle) else { continue };
            *file = files[&handle].clone();
            unmapped.extend(file.shared().is_none().then_some(handle));
        }
    }

    fn take_unmapped(&mut self) -> Result<Vec<u64>, Fault> {
        Ok(std::mem::take(&mut self.state().unmapped))
    }

    fn replace_private(&mut self, replace: Replace<'_>) {
        for (file, _) in self.state().mapped.iter_mut().filter(|(it, _)| it.shared().is_none()) {
            *file = replace(&**file, 0..4096).unwrap_or_else(|| file.clone());
        }
    }

    fn trim(&mut self) {}

    fn take_failure(&mut self) -> Option<Fault> {
        None
    }

    fn needs_flush(&self) -> bool {
        false
    }

    fn is_flushing(&self) -> bool {
        false
    }
}

/// A guest that spins gives its thread back at once, so none has to be kicked.
impl VcpuThread for Simulated {
    fn kick(&self) {}

    fn cpu(&self) -> u64 {
        self.thread_cpu()
    }
}

impl seif_engine::Vcpu<Self> for Machine {
    fn thread(&mut self) -> Box<dyn VcpuThread> {
        Box::new(self.platform.clone())
    }

    fn set_alarm(&mut self, delay: Duration) -> Result<(), Fault> {
        self.alarm = self.platform.now().saturating_add(delay.as_nanos().try_into().unwrap());
        Ok(())
    }

    fn start(&mut self, _: &mut Self, _: Start) -> Result<(), Fault> {
        self.alarm = seif_abi::NEVER;
        Ok(())
    }

    fn prepare(&mut self, _: &mut Self) -> Result<(), Fault> {
        Ok(())
    }

    fn flush(&mut self, _: &mut Self) -> Result<bool, Fault> {
        unreachable!("no flush is ever due")
    }

    fn run(&mut self) -> Result<Exit, Fault> {
        let (board, state) = (&mut *self.platform.board(), &mut *self.state());
        let task = TaskId(self.page.info.task.load(Relaxed));
        let booted =
            || board.first.remove(&task).unwrap_or_else(|| Guest::child(task, board.focus));
        let guest = state.guest.get_or_insert_with(booted);
        board.cpu += STEP;
        let told = guest.listen(&self.page);
        match board.secret {
            Some(secret) => guest.stir(secret, board.may_spin),
            None => board.told = Some(told),
        }
        if guest.is_spinning {
            board.spins_until =
                Some(Some(self.alarm).filter(|&at| at > board.now).unwrap_or(seif_abi::NEVER));
            return Ok(Exit::Kicked);
        }
        guest.ask(&self.page);
        Ok(Exit::Doorbell)
    }

    fn resolve(&mut self, _: &mut Self) {}

    fn interrupt(&mut self) -> Result<bool, Fault> {
        Ok(false)
    }

    fn instruction_pointer(&mut self) -> u64 {
        0
    }

    fn wipe(&mut self, _: &mut Self) -> bool {
        *self.state() = State::default();
        let Page { request, response, info, .. } = &*self.page;
        let words = [&request.sequence, &response.sequence, &info.rises];
        words.into_iter().chain(&response.reply).for_each(|word| word.store(0, Relaxed));
        info.events.store(0, Relaxed);
        true
    }
}
