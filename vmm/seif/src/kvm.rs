//! The engine's platform: KVM guests, the host's clocks and real threads.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use rustix::rand::{GetRandomFlags, getrandom};
use rustix::time::{ClockId, clock_gettime};
use seif_abi::host::{
    Cost, GuestMemory, MappedFile, Replace, SharedMapping, SharedWord, UncheckedAddress,
};
use seif_abi::{Call, NEVER, Reply};
use seif_engine::{Exit, Fault, FileToMap, Job, Platform, Start, VcpuThread};
use seif_machine::{Alarm, FileId, Kicker, Lineage, Machine, Proceed, SharedPage, Trap};
use zerocopy::IntoBytes;

/// When a run starts under `lockstep`: the beginning of 2026.
pub(crate) const LOGICAL_EPOCH: Duration = Duration::from_secs(1_767_225_600);

pub(crate) struct Kvm {
    machine: Machine,
    /// A guest that was made ahead, while the run's files were being opened.
    first: Mutex<Option<(Space, Vcpu)>>,
    settings: Settings,
    /// The value of [`since_boot`] when the run began.
    start: Duration,
    max_guests: u64,
    epoch: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// The most memory that any task may use.
    pub memory: u64,
    /// Whether the run must repeat exactly, as under `lockstep`.
    pub is_deterministic: bool,
    /// How many files guests may share.
    pub shared_files: u64,
}

pub(crate) struct Space(seif_machine::Space);

pub(crate) struct Vcpu {
    vcpu: seif_machine::Vcpu,
    alarm: Option<Alarm>,
    trap: Option<Trap>,
}

struct Thread(Kicker);

impl Kvm {
    /// Opens `/dev/kvm`, and makes the first guest.
    pub fn new(settings: Settings) -> Result<Self, Fault> {
        let config = seif_machine::Config {
            image: seif_runtime::IMAGE,
            memory: settings.memory,
            deterministic: settings.is_deterministic,
        };
        let machine = Machine::new(config).map_err(fault)?;
        let first = Mutex::new(Some(new_guest(&machine)?));
        let max_guests = crate::threads::max_guests();
        let epoch = match settings.is_deterministic {
            true => LOGICAL_EPOCH,
            false => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        };
        Ok(Self { machine, first, settings, start: since_boot(), max_guests, epoch })
    }
}

impl Platform for Kvm {
    type Space = Space;
    type Vcpu = Vcpu;

    fn guest(&self) -> Result<(Space, Vcpu), Fault> {
        let first = self.first.lock().ok().and_then(|mut first| first.take());
        first.map_or_else(|| new_guest(&self.machine), Ok)
    }

    fn add_vcpu(&self, space: &mut Space) -> Result<(SharedPage, Vcpu), Fault> {
        let vcpu = space.0.add_vcpu().map_err(fault)?;
        Ok((vcpu.shared_page(), Vcpu { vcpu, alarm: None, trap: None }))
    }

    fn shareable(&self, file: &dyn MappedFile) -> Option<(FileId, u64)> {
        FileId::of(file).map(|id| (id, id.price(self.settings.shared_files)))
    }

    fn shared_file_room(&self) -> u64 {
        seif_machine::LIBRARY_ROOM
    }

    fn max_guests(&self) -> u64 {
        self.max_guests
    }

    fn memory(&self) -> u64 {
        self.settings.memory
    }

    fn now(&self) -> u64 {
        nanoseconds(since_boot().saturating_sub(self.start))
    }

    fn epoch(&self) -> Duration {
        self.epoch
    }

    fn thread_cpu(&self) -> u64 {
        clock_gettime(ClockId::ThreadCPUTime).try_into().map_or(0, nanoseconds)
    }

    fn random_seed(&self) -> Result<Option<[u64; 4]>, Fault> {
        (!self.settings.is_deterministic).then(random_words).transpose()
    }

    fn spawn(&self, job: Job<Self>) -> io::Result<()> {
        let thread = seif_engine::thread::spawn(job.name(), None, move || {
            Kicker::for_this_thread();
            job.run();
        });
        thread.map(drop)
    }
}

impl GuestMemory for Space {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), seif_abi::Error> {
        self.0.read(from, into)
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), seif_abi::Error> {
        self.0.write(to, from)
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), seif_abi::Error> {
        self.0.prepare(to, len)
    }
}

impl seif_engine::Space for Space {
    type Page = SharedPage;
    type FileId = FileId;
    type Lineage = Lineage;

    fn page(&self) -> SharedPage {
        self.0.shared_page()
    }

    fn lineage(&self) -> Lineage {
        self.0.lineage()
    }

    fn boot(&mut self) -> Result<(), Fault> {
        self.0.boot().map_err(fault)
    }

    fn prepare_to_clone(&mut self, is_template: bool, proceed: Proceed) -> Result<(), Fault> {
        self.0.prepare_to_clone(is_template, proceed).map_err(fault)
    }

    fn copy_from(&mut self, parent: &Self, proceed: Proceed) -> Result<(), Fault> {
        self.0.copy_from(&parent.0, proceed).map_err(fault)
    }

    fn call(&mut self, call: &Call, file: Option<FileToMap<FileId>>) -> Reply {
        self.0.call(call, file)
    }

    fn resident(&self) -> u64 {
        self.0.resident()
    }

    fn mapped_cost(&self, more: Option<&dyn MappedFile>) -> Cost {
        self.0.mapped_cost(more)
    }

    fn shared_mappings(&self) -> Vec<SharedMapping> {
        self.0.shared_mappings()
    }

    fn shared_word(&self, address: u64) -> Option<SharedWord> {
        self.0.shared_word(address)
    }

    fn detach_shared(&mut self) -> Result<(), Fault> {
        self.0.detach_shared().map_err(fault)
    }

    fn rebind(&mut self, files: &BTreeMap<u64, Arc<dyn MappedFile>>) {
        self.0.rebind(files);
    }

    fn take_unmapped(&mut self) -> Result<Vec<u64>, Fault> {
        self.0.take_unmapped().map_err(fault)
    }

    fn replace_private(&mut self, replace: Replace<'_>) {
        self.0.replace_private(replace);
    }

    fn trim(&mut self) {
        self.0.trim();
    }

    fn take_failure(&mut self) -> Option<Fault> {
        self.0.take_failure().map(fault)
    }

    fn flush_from_host(&mut self) {
        self.0.flush_from_host();
    }

    fn needs_flush(&self) -> bool {
        self.0.needs_flush()
    }

    fn is_flushing(&self) -> bool {
        self.0.is_flushing()
    }
}

impl VcpuThread for Thread {
    fn kick(&self) {
        self.0.kick();
    }

    fn cpu(&self) -> u64 {
        self.0.cpu_time().map_or(0, nanoseconds)
    }
}

impl seif_engine::Vcpu<Space> for Vcpu {
    fn thread(&mut self) -> Box<dyn VcpuThread> {
        Box::new(Thread(Kicker::for_this_thread()))
    }

    fn set_alarm(&mut self, delay: Duration) -> Result<(), Fault> {
        let alarm = self.alarm.take().map_or_else(|| Alarm::new(Kicker::for_this_thread()), Ok);
        self.alarm.insert(alarm.map_err(fault)?).set(delay);
        Ok(())
    }

    fn start(&mut self, space: &mut Space, start: Start) -> Result<(), Fault> {
        let start = match start {
            Start::Boot => seif_machine::Start::Boot,
            Start::Cloned => seif_machine::Start::Cloned,
            Start::Added => seif_machine::Start::Added,
        };
        self.vcpu.start(&mut space.0, start).map_err(fault)?;
        self.vcpu.shared_page().info.tsc_khz.store(self.vcpu.tsc_khz().into(), Relaxed);
        Ok(())
    }

    fn prepare(&mut self, space: &mut Space) -> Result<(), Fault> {
        self.vcpu.prepare(&mut space.0).map_err(fault)
    }

    fn flush(&mut self, space: &mut Space) -> Result<bool, Fault> {
        self.vcpu.flush(&mut space.0).map_err(fault)
    }

    fn run(&mut self) -> Result<Exit, Fault> {
        Ok(match self.vcpu.run().map_err(fault)? {
            seif_machine::Exit::Doorbell => Exit::Doorbell,
            seif_machine::Exit::Kicked => Exit::Kicked,
            seif_machine::Exit::Trap(trap) => {
                self.trap = Some(trap);
                Exit::Trap
            }
        })
    }

    fn resolve(&mut self, space: &mut Space) {
        if let Some(trap) = self.trap.take() {
            self.vcpu.resolve(&mut space.0, trap);
        }
    }

    fn interrupt(&mut self) -> Result<bool, Fault> {
        self.vcpu.interrupt().map_err(fault)
    }

    fn instruction_pointer(&mut self) -> u64 {
        self.vcpu.instruction_pointer()
    }

    fn wipe(&mut self, space: &mut Space) -> bool {
        space.0.is_reusable() && self.vcpu.is_reusable() && self.vcpu.wipe(&mut space.0).is_ok()
    }
}

pub(crate) fn random_words() -> Result<[u64; 4], Fault> {
    let mut words = [0_u64; 4];
    getrandom(words.as_mut_bytes(), GetRandomFlags::empty())
        .map_err(|error| Fault::Host(format!("cannot get random bytes: {error}").into()))?;
    Ok(words)
}

fn new_guest(machine: &Machine) -> Result<(Space, Vcpu), Fault> {
    let (space, vcpu) = machine.guest().map_err(fault)?;
    Ok((Space(space), Vcpu { vcpu, alarm: None, trap: None }))
}

/// This clock counts through a suspend, as the time stamp counter may. With one that stops, a guest
/// would find its own clock ahead of the host's, and hold it still for as long as the host had slept.
fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

fn fault(error: seif_machine::Error) -> Fault {
    use seif_machine::Error::{Host, Open, OutOfMemory, Stopped, Unsupported};
    match &error {
        OutOfMemory => Fault::OutOfMemory,
        Host { error, .. } if error.raw_os_error() == Some(libc::ENOMEM) => Fault::OutOfMemory,
        Open(_) | Unsupported(_) => {
            Fault::Unsupported(format!("{error}; `seif doctor` says how to mend that").into())
        }
        Stopped(_) => Fault::Stopped(error.into()),
        _ => Fault::Host(error.into()),
    }
}
