//! Turning a plan into a run.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use seif_abi::NEVER;
use seif_abi::boot::{Boot, kind};
use seif_abi::file::{STDERR, STDIN, STDOUT};
use seif_label::Privilege;
use seif_monitor::{Outcome, PipeEnd, Root, TaskId};
use seif_world::Files;

use crate::budget::{self, Descriptors};
use crate::children::{self, Failure, Source};
use crate::context::Context;
use crate::run::{Run, RunState};
use crate::table::Template;
use crate::{Engine, Error, Observer, Plan, Platform, Role};

/// The ids that a plan's tasks and hosts were given, in the plan's order.
#[derive(Default)]
pub struct Ids {
    /// Those of [`Plan::tasks`].
    pub tasks: Vec<TaskId>,
    /// Those of [`Plan::hosts`].
    pub hosts: Vec<TaskId>,
}

pub(crate) fn start<P: Platform>(
    platform: P,
    plan: Plan,
    observer: Arc<dyn Observer>,
) -> Result<(Arc<Run<P>>, Ids), Error> {
    let descriptors = Descriptors::new(&plan)?.within(platform.max_guests(), &plan);
    let run = Arc::new(Run::new(platform, &plan, &descriptors, observer));
    let mut ids = Ids::default();
    let launched = launch(&run, plan, &descriptors, &mut ids);
    run.with(|state| state.is_started = true);
    if launched.is_err() {
        run.observer.expect_kill();
        run.end_all(Outcome::Killed);
        Engine(run.clone()).wait()?;
    }
    launched.and(Ok((run, ids)))
}

fn launch<P: Platform>(
    run: &Arc<Run<P>>,
    plan: Plan,
    descriptors: &Descriptors,
    ids: &mut Ids,
) -> Result<(), Error> {
    let tasks = run.with(|state| enrol(run, state, &plan, descriptors, ids))?;
    for (&id, (boot, files)) in ids.tasks.iter().zip(tasks) {
        match children::place(&mut Context::new(run, id, None), id, Ok(Source::Boot(boot)), files) {
            Ok(()) => {}
            Err(Failure::Budget) => run.monitor(|monitor| monitor.end(id, Outcome::OutOfMemory)),
            Err(Failure::Host(fault)) => return Err(fault.into()),
        }
    }
    let end = run.deadline_after(plan.limits.timeout).unwrap_or(NEVER);
    run.deadline.store(end, SeqCst);
    let has_deadlines = run.with(|state| {
        for (&id, task) in ids.tasks.iter().zip(&plan.tasks) {
            state.tasks.limit(id, run.deadline_after(task.limits.timeout));
            state.monitor.launch(id);
        }
        end != NEVER || state.tasks.next_deadline().is_some()
    });
    if has_deadlines {
        run.note_deadline();
    }
    Ok(())
}

/// Makes the plan's tasks and pipes in the monitor, and gives what each task starts with.
fn enrol<P: Platform>(
    run: &Run<P>,
    state: &mut RunState<P>,
    plan: &Plan,
    descriptors: &Descriptors,
    ids: &mut Ids,
) -> Result<Vec<(Boot, Files)>, Error> {
    let (monitor, mut tasks) = (&mut state.monitor, Vec::new());
    let operator = monitor.operator().ok_or(Error::Ended)?;
    let pipes: Vec<_> = plan.pipes.iter().map(|label| monitor.add_pipe(label.clone())).collect();
    let budgets = budget::budgets(plan, descriptors, run.platform.shared_file_room());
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
        ids.tasks.push(id);
        if task.is_template {
            let (privilege, timeout) = (task.privilege.clone(), task.limits.timeout);
            let (budget, descriptors) = descriptors.for_clone(budget, &task.limits);
            let template = Template {
                privilege,
                budget,
                descriptors,
                timeout,
                is_sealed: false,
                is_frozen: false,
            };
            state.tasks.templates.insert(id, template);
        }
        if task.is_session {
            let (privilege, (budget, descriptors)) =
                (Privilege::none(), descriptors.for_copy(budget));
            let copies = Template {
                privilege,
                budget,
                descriptors,
                timeout: None,
                is_sealed: true,
                is_frozen: false,
            };
            state.tasks.templates.insert(id, copies);
        }
        let mut stdio = [STDIN, STDOUT, STDERR].map(|handle| Some((kind::FILE, handle)));
        let ends = [PipeEnd::Read, PipeEnd::Write, PipeEnd::Write];
        for ((stream, pipe), end) in stdio.iter_mut().zip(task.pipes).zip(ends) {
            if let Some(pipe) = pipe {
                *stream = Some((kind::PIPE, monitor.attach(id, pipes[pipe], end)?));
            }
        }
        tasks.push((Boot { stdio, ..task.boot.clone() }, task.world.task(&operator)));
    }
    for (index, name) in plan.hosts.iter().enumerate() {
        let id = monitor.add_host(Some(name.clone()))?;
        run.observer.introduce(id, Role::Host(index));
        ids.hosts.push(id);
    }
    Ok(tasks)
}
