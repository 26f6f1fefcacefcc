//! Turning a plan into a run.

use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::time::{Duration, Instant};

use rustix::rand::{GetRandomFlags, getrandom};
use seif_abi::boot::{Boot, kind, option};
use seif_abi::file::{STDERR, STDIN, STDOUT};
use seif_machine::{Machine, Space, Vcpu};
use seif_monitor::{Budget, Monitor, PipeEnd, PipeId, Resource, Root, Scheduler, TaskId};
use seif_world::{Files, World};
use zerocopy::IntoBytes;

use super::budget::{self, Account, Totals};
use super::buffers::Buffers;
use super::children::{self, Source};
use super::clock::{Clock, LOGICAL_EPOCH};
use super::cores::Cores;
use super::partner::Partner;
use super::poller::Poller;
use super::pool::{self, Pool};
use super::reactor::Reactor;
use super::roster::Template;
use super::run::{Core, Run};
use super::thread::{self, Thread};
use super::{Engine, Ids, host};
use crate::observer::{Observer, Role};
use crate::plan::{Plan, TaskPlan};
use crate::{Error, OnViolation, SharedMemory};

pub(super) fn start(mut plan: Plan, observer: Arc<Observer>) -> Result<(Arc<Run>, Ids), Error> {
    let scheduler = match plan.policy.scheduler {
        crate::Scheduler::RoundRobin => Scheduler::RoundRobin,
        crate::Scheduler::Sequential => Scheduler::Sequential,
        crate::Scheduler::Lockstep => Scheduler::Lockstep,
    };
    let is_logical = scheduler == Scheduler::Lockstep;
    let [high, low, world_keys @ ..] = keys(plan.policy.seed)?;
    let memory_limit = plan.limits.memory.unwrap_or(u64::MAX).min(seif_machine::MAX_MEMORY);
    let image = seif_runtime::IMAGE;
    let config = seif_machine::Config { image, memory: memory_limit, deterministic: is_logical };
    let make = move || Machine::new(config).and_then(|machine| Ok((machine.guest()?, machine)));
    // These two take about as long. The thread escapes Landlock, but ends before any guest runs.
    let (cores, (sender, made)) = (Cores::new(), mpsc::sync_channel(1));
    let maker = thread::spawn(c"seif-maker", cores.others(), move || drop(sender.send(make())));
    let opened = open_worlds(&mut plan, world_keys, is_logical);
    maker.into_iter().for_each(Thread::join);
    let made = made.try_recv().unwrap_or_else(|_| make());
    let ((worlds, parallelism), (first, machine)) = (opened?, made.map_err(machine_error)?);
    let files = worlds.iter().map(World::task).collect();

    let monitor = Monitor::new(seif_monitor::Config {
        key: u128::from(high) << 64 | u128::from(low),
        scheduler,
        stdio: plan.stdio_label.clone(),
        kill_on_violation: plan.policy.on_violation == OnViolation::Kill,
        trace: observer.is_tracing(),
    });
    let copies_shared_memory = plan.policy.shared_memory == SharedMemory::Copy;
    let run = Arc::new(Run {
        core: Mutex::new(Core::new(monitor, worlds)),
        changed: Condvar::new(),
        machine,
        observer,
        scheduler,
        options: if copies_shared_memory { option::COPY_SHARED_MEMORY } else { 0 },
        memory_limit,
        clock: Clock::new(is_logical),
        totals: Totals::default(),
        buffers: Buffers::default(),
        pool: Pool::default(),
        poller: Poller::new(plan.policy.polling),
        partner: Partner::default(),
        reactor: Reactor::default(),
        awake: AtomicUsize::new(0),
        cores,
        parallelism,
    });
    let launched = launch(&run, plan, files, first);
    run.with(|core| core.is_started = true);
    if launched.is_err() {
        run.observer.expect_kill();
        let engine = Engine(run.clone());
        engine.kill();
        engine.wait()?;
    }
    Ok((run, launched?))
}

/// Opens what the tasks will see, counts the cores, and then confines the process if asked to.
fn open_worlds(
    plan: &mut Plan,
    key: [u64; 2],
    is_logical: bool,
) -> Result<(Vec<World>, usize), Error> {
    let config = |task: &mut TaskPlan| {
        let mut config = std::mem::take(&mut task.world);
        (config.key, config.logical_start) = (key, is_logical.then_some(LOGICAL_EPOCH));
        config
    };
    let worlds = World::together(plan.tasks.iter_mut().map(config));
    let worlds = worlds.map_err(|error| Error::World(error.into()))?;
    let cores = std::thread::available_parallelism().map_or(1, Into::into);
    if plan.policy.confine {
        crate::confine::apply(&worlds)?;
    }
    Ok((worlds, cores))
}

fn launch(
    run: &Arc<Run>,
    plan: Plan,
    files: Vec<Files>,
    first: (Space, Vcpu),
) -> Result<Ids, Error> {
    let mut first = Some(first);
    let budgets = budget::budgets(&plan);
    let (ids, boots) = run.with(|core| enrol(run, core, &plan, budgets)).map_err(host::error)?;
    for ((&id, boot), files) in ids.tasks.iter().zip(boots).zip(files) {
        let guest = first.take().map_or_else(|| run.machine.guest(), Ok);
        let seat = guest.and_then(|guest| pool::new_seat(run, guest)).map_err(machine_error)?;
        children::move_in(run, &seat, id, Source::Boot(boot), files, Account::default())
            .map_err(machine_error)?;
    }
    let deadline = |timeout: Option<Duration>| Instant::now().checked_add(timeout?);
    let has_deadlines = run.with(|core| {
        core.roster.deadlines.extend(deadline(plan.limits.timeout).map(|it| (it, None)));
        for (&id, task) in ids.tasks.iter().zip(&plan.tasks) {
            core.roster.limit(id, deadline(task.limits.timeout));
            core.monitor.launch(id);
        }
        !core.roster.deadlines.is_empty()
    });
    if has_deadlines {
        run.reactor.nudge(run);
    }
    Ok(ids)
}

/// Makes the plan's tasks and pipes in the monitor.
fn enrol(
    run: &Run,
    core: &mut Core,
    plan: &Plan,
    budgets: Vec<Budget>,
) -> seif_monitor::Result<(Ids, Vec<Boot>)> {
    let monitor = &mut core.monitor;
    let (mut ids, mut boots) = (Ids { tasks: Vec::new(), hosts: Vec::new() }, Vec::new());
    let pipes: Vec<_> =
        plan.pipes.iter().map(|pipe| monitor.add_pipe(pipe.label.clone())).collect();
    for (index, (task, budget)) in plan.tasks.iter().zip(budgets).enumerate() {
        let id = monitor.add_root(Root {
            label: task.label.clone(),
            clearance: task.clearance.clone(),
            privilege: task.privilege.clone(),
            name: task.name.clone(),
            budget,
            template: task.is_template,
        })?;
        run.observer.introduce(id, Role::Task(index));
        if task.is_template {
            let (privilege, timeout) = (task.privilege.clone(), task.limits.timeout);
            // Clones are not counted, so they share only the files that have been paid for.
            let budget = budget.with(Resource::Library, 0);
            let template = Template { privilege, budget, timeout, keeper: None, is_frozen: false };
            core.roster.templates.insert(id, template);
        }
        ids.tasks.push(id);
        boots.push(boot(monitor, id, task, &pipes)?);
    }
    for (index, name) in plan.hosts.iter().enumerate() {
        let id = monitor.add_host(Some(name.clone()))?;
        run.observer.introduce(id, Role::Host(index));
        ids.hosts.push(id);
    }
    Ok((ids, boots))
}

fn boot(
    monitor: &mut Monitor,
    id: TaskId,
    task: &TaskPlan,
    pipes: &[PipeId],
) -> seif_monitor::Result<Boot> {
    let mut stdio = [STDIN, STDOUT, STDERR].map(|handle| Some((kind::FILE, handle)));
    let ends = [PipeEnd::Read, PipeEnd::Write, PipeEnd::Write];
    for ((slot, pipe), end) in stdio.iter_mut().zip(task.pipes).zip(ends) {
        if let Some(pipe) = pipe {
            *slot = Some((kind::PIPE, monitor.attach(id, pipes[pipe], end)?));
        }
    }
    Ok(Boot {
        program: task.program.clone().into_os_string().into_vec(),
        args: task.args.iter().cloned().map(OsStringExt::into_vec).collect(),
        env: task.env.iter().cloned().map(OsStringExt::into_vec).collect(),
        cwd: task.cwd.clone().into_os_string().into_vec(),
        stdio,
        ..Boot::default()
    })
}

/// The keys behind ids and inode numbers: random, unless there is a seed.
fn keys(seed: Option<u64>) -> Result<[u64; 4], Error> {
    if let Some(seed) = seed {
        return Ok([0, seed, 1, seed]);
    }
    random_words().map_err(|it| Error::Machine(format!("cannot get random bytes: {it}").into()))
}

pub(super) fn random_words() -> std::io::Result<[u64; 4]> {
    let mut words = [0_u64; 4];
    getrandom(words.as_mut_bytes(), GetRandomFlags::empty())?;
    Ok(words)
}

fn machine_error(error: seif_machine::Error) -> Error {
    use seif_machine::Error::{Open, Unsupported};
    Error::Machine(match error {
        Open(_) | Unsupported(_) => format!("{error}; `seif doctor` says how to mend that").into(),
        _ => error.into(),
    })
}
