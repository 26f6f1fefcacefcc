//! Opens what a [`Plan`] needs of the host, and hands it to the engine.

use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, mpsc};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use seif_abi::boot::{Boot, option};
use seif_engine::thread::{self, Thread};
use seif_engine::{Cores, Engine, Ids};
use seif_monitor::Halt;
use seif_world::World;

use crate::kvm::{self, Kvm, LOGICAL_EPOCH};
use crate::observer::Observer;
use crate::plan::{Plan, TaskPlan};
use crate::{Error, OnViolation, Rise, Scheduler, SharedMemory};

/// Starts the plan's tasks. After an error none of them has run.
pub(crate) fn start(mut plan: Plan, observer: Arc<Observer>) -> Result<(Engine<Kvm>, Ids), Error> {
    let (policy, descriptors) = (plan.policy, descriptor_limit(&plan));
    // The keys behind ids and inode numbers.
    let [high, low, world_key @ ..] = match policy.seed {
        Some(seed) => [0, seed, 1, seed],
        None => kvm::random_words().map_err(seif_engine::Error::Host)?,
    };
    let settings = kvm::Settings {
        memory: plan.limits.memory.unwrap_or(u64::MAX).min(seif_machine::MAX_MEMORY),
        is_deterministic: policy.scheduler == Scheduler::Lockstep,
        shared_files: seif_engine::shared_files(descriptors),
    };
    let (kvm, opened) = meanwhile(move || Kvm::new(settings), || open_worlds(&mut plan, world_key));
    let (worlds, parallelism) = opened?;

    let monitor = seif_monitor::Config {
        key: u128::from(high) << 64 | u128::from(low),
        scheduler: match policy.scheduler {
            Scheduler::RoundRobin => seif_monitor::Scheduler::RoundRobin,
            Scheduler::Sequential => seif_monitor::Scheduler::Sequential,
            Scheduler::Lockstep => seif_monitor::Scheduler::Lockstep,
        },
        rise: match policy.rise {
            Rise::Alone => seif_monitor::Rise::Alone,
            Rise::Together => seif_monitor::Rise::Together,
        },
        stdio: plan.stdio_label,
        kill_on_violation: policy.on_violation == OnViolation::Kill,
        trace: observer.is_tracing(),
        halt: Halt::default(),
    };
    let plan = seif_engine::Plan {
        descriptors: (descriptors, World::descriptors(&worlds)),
        tasks: plan.tasks.into_iter().zip(worlds).map(task).collect(),
        pipes: plan.pipes.into_iter().map(|pipe| pipe.label).collect(),
        hosts: plan.hosts,
        limits: plan.limits,
        monitor,
        options: match policy.shared_memory.unwrap_or_default() {
            SharedMemory::Share => option::SHARE_MEMORY,
            SharedMemory::Copy => option::COPY_SHARED_MEMORY,
            SharedMemory::Error => 0,
        } | if policy.rewrite_syscalls { option::REWRITE_SYSCALLS } else { 0 },
        cpus: match policy.scheduler {
            Scheduler::RoundRobin => {
                let asked = policy.cpus.map(|count| count.try_into().unwrap_or(usize::MAX));
                asked.unwrap_or(parallelism).clamp(1, seif_abi::task::MAX_VCPUS)
            }
            _ => 1,
        },
        polling: policy.polling,
        parallelism,
    };
    Ok(Engine::start(kvm.map_err(seif_engine::Error::Host)?, plan, observer)?)
}

/// Does two jobs side by side. The thread of the first escapes Landlock, but has ended on return.
fn meanwhile<A: Send + 'static, B>(
    first: impl Fn() -> A + Copy + Send + 'static,
    second: impl FnOnce() -> B,
) -> (A, B) {
    let (sender, made) = mpsc::sync_channel(1);
    let work = move || drop(sender.send(first()));
    let maker = thread::spawn(c"seif-maker", Cores::current().others(), work);
    let second = second();
    maker.into_iter().for_each(Thread::join);
    (made.try_recv().unwrap_or_else(|_| first()), second)
}

/// Each clone of a template has descriptors set aside for it, so a run with one takes all it can.
fn descriptor_limit(plan: &Plan) -> u64 {
    if plan.tasks.iter().any(|task| task.is_template || task.is_session) {
        let most = getrlimit(Resource::Nofile).maximum;
        // If this fails, the budgets are fitted to the old limit.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Opens what the tasks will see, counts the cores, and then confines the process if asked to.
fn open_worlds(plan: &mut Plan, key: [u64; 2]) -> Result<(Vec<World>, usize), Error> {
    let logical_start = (plan.policy.scheduler == Scheduler::Lockstep).then_some(LOGICAL_EPOCH);
    let config = |task: &mut TaskPlan| seif_world::Config {
        key,
        logical_start,
        ..std::mem::take(&mut task.world)
    };
    let worlds = World::together(plan.tasks.iter_mut().map(config))?;
    let cores = std::thread::available_parallelism().map_or(1, Into::into);
    if plan.policy.confine {
        crate::confine::apply(&worlds)?;
    }
    Ok((worlds, cores))
}

fn task((task, world): (TaskPlan, World)) -> seif_engine::TaskPlan {
    let TaskPlan { name, label, clearance, privilege, pipes, limits, is_template, .. } = task;
    let boot = Boot {
        program: task.program.into_os_string().into_vec(),
        args: task.args.into_iter().map(OsStringExt::into_vec).collect(),
        env: task.env.into_iter().map(OsStringExt::into_vec).collect(),
        cwd: task.cwd.into_os_string().into_vec(),
        ..Boot::default()
    };
    seif_engine::TaskPlan {
        name,
        boot,
        label,
        clearance,
        privilege,
        world,
        pipes,
        limits,
        is_template,
        is_session: task.is_session,
    }
}
