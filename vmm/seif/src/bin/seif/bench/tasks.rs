//! The rows for making tasks, and for having many.

use std::process::Command;
use std::time::Instant;

use seif::{Instance, Label, Outcome, Sandbox, Scheduler, Task, Template};
use seif_machine::BareGuest;

use super::Result;
use super::results::Unit;
use super::samples::{self, Samples, Summary};
use super::session::{self, Session};
use super::workload::Workload;
use crate::hardware;

const PYTHON: &str = "/usr/bin/python3";
const WARM_PYTHON: &str = "
import json, os, sys, time, numpy
def answer(text): return str(numpy.arange(int(text)).sum())
for _ in range(20): answer('1000')
";
const PYTHON_TEMPLATE: &str = "
import seif
host = seif.freeze()
seif.send(host, answer(seif.recv().data))
os._exit(0)
";
const PYTHON_FORKS: &str = "
(asked, ask), (told, tell), samples = os.pipe(), os.pipe(), []
for _ in range(int(sys.argv[1]) + 5):
    start = time.perf_counter_ns()
    if os.fork() == 0:
        os.write(tell, answer(os.read(asked, 64)).encode())
        os._exit(0)
    os.write(ask, b'1000')
    assert os.read(told, 64) == b'499500'
    os.wait()
    samples.append(time.perf_counter_ns() - start)
print(json.dumps(samples[5:]))
";

pub fn tasks(session: &mut Session) -> Result<()> {
    const FORK: &str = "native fork, exit, wait";
    const SPAWN: &str = "native posix_spawn of true";
    const OS_FORK: &str = "native os.fork with NumPy";
    session.measure([
        (FORK, &|it| it.native(Workload::Fork, 200)),
        ("clone, exit, join", &|it| it.guest(Workload::Clone, 200, true)),
        ("clone of a small template", &small_template),
        (SPAWN, &|it| it.native(Workload::Spawn, 50)),
        ("fresh boot of true", &|it| it.guest(Workload::Boot, 50, true)),
    ])?;
    session.compare("clone, exit, join", FORK, None);
    session.compare("clone of a small template", FORK, Some(3.));
    session.compare("fresh boot of true", SPAWN, None);

    let probe = Command::new(PYTHON).args(["-c", "import numpy"]).output();
    if !probe.is_ok_and(|output| output.status.success()) {
        session.results.omitted.push(format!("the Python template, as {PYTHON} has no NumPy"));
        return Ok(());
    }
    session.measure([(OS_FORK, &python_forks), ("clone of a NumPy template", &python_template)])?;
    session.compare("clone of a NumPy template", OS_FORK, Some(2.));
    Ok(())
}

pub fn scale(session: &mut Session) -> Result<()> {
    const BUSY: [&str; 2] =
        ["8 busy tasks, a call, polling off", "8 busy tasks, a call, polling on"];
    const MADE: [&str; 2] = ["making the first idle tasks", "making the last idle tasks"];
    session.measure([
        (BUSY[0], &|it| it.guest(Workload::Busy, 4, false)),
        (BUSY[1], &|it| it.guest(Workload::Busy, 4, true)),
    ])?;
    session.compare(BUSY[1], BUSY[0], Some(1.));

    const COMPUTE: [&str; 2] = ["2 tasks that compute, seq", "2 tasks that compute, lockstep"];
    session.measure([
        (COMPUTE[0], &|it| compute(it, Scheduler::Sequential)),
        (COMPUTE[1], &|it| compute(it, Scheduler::Lockstep)),
    ])?;
    session.compare(COMPUTE[1], COMPUTE[0], Some(0.58));

    let count = if session.is_quick { 20 } else { 2000 };
    session::progress("bare guests");
    let (bare, _) = crowd(count / 2, || Ok(Some(BareGuest::new(&session.machine)?)))?;
    session::progress("idle tasks");
    let task = session.task(Workload::IdleTemplate, 0)?;
    let (idle, times) = with_template(&task, |template| {
        crowd(count, || match template.spawn(&Label::public()) {
            Err(seif::Error::Budget) => Ok(None),
            instance => Ok(Some(instance.and_then(|it| it.recv().and(Ok(it)))?)),
        })
    })?;
    let (made, few) = (times.len(), times.len().div_ceil(20));
    if made < count {
        let why = "the hard limit on open files (`ulimit -Hn`) has no room for more";
        session.results.omitted.push(format!("{} of {count} idle tasks, as {why}", count - made));
    }
    session.add("memory of a bare VM", Unit::Bytes, Summary::of(&[bare]));
    session.add("memory of an idle task, above that", Unit::Bytes, Summary::of(&[idle - bare]));
    session.add(MADE[0], Unit::Nanoseconds, Summary::of(&times[..few]));
    session.add(MADE[1], Unit::Nanoseconds, Summary::of(&times[made - few..]));
    session.compare(MADE[1], MADE[0], Some(3.));
    Ok(())
}

fn compute(session: &Session, scheduler: Scheduler) -> Result<Samples> {
    let (task, start) = (session.task(Workload::Compute, 300)?, Instant::now());
    let output = Sandbox::new().task(&task).scheduler(scheduler).output()?;
    let time = start.elapsed().as_secs_f64() * 1e9;
    session::read(&output.stdout, &output.stderr).and(Ok(vec![time]))
}

/// Makes many of something, until there is no room. Gives the host's memory for each, the kernel's
/// included, and the times.
fn crowd<T>(count: usize, mut make: impl FnMut() -> Result<Option<T>>) -> Result<(f64, Samples)> {
    let available = || -> Result<f64> {
        let line = hardware::field("/proc/meminfo", "MemAvailable").ok_or("no /proc/meminfo")?;
        Ok(line.trim_end_matches(" kB").parse::<f64>()? * 1024.)
    };
    let (before, mut all, mut times) = (available()?, Vec::new(), Vec::new());
    for _ in 0..count {
        let start = Instant::now();
        let Some(made) = make()? else { break };
        all.push(made);
        times.push(start.elapsed().as_secs_f64() * 1e9);
    }
    if all.is_empty() {
        return Err(seif::Error::Budget.into());
    }
    Ok(((before - available()?) / all.len() as f64, times))
}

fn with_template<T>(task: &Task, use_it: impl FnOnce(&Template) -> Result<T>) -> Result<T> {
    let mut run = Sandbox::new().template("warm", task).spawn()?;
    use_it(&run.template("warm")?)
}

fn finish(instance: &Instance) -> Result<()> {
    let report = instance.wait()?;
    if report.outcome == (Outcome::Exited { code: 0 }) { Ok(()) } else { Err(report.cause.into()) }
}

fn small_template(session: &Session) -> Result<Samples> {
    let label = "alice".parse()?;
    with_template(&session.task(Workload::Template, 0)?, |template| {
        samples::take(session.count(200), 1, || finish(&template.spawn(&label)?))
    })
}

fn python_template(session: &Session) -> Result<Samples> {
    let (label, mut task) = ("alice".parse()?, Task::new(PYTHON));
    task.arg("-c").arg([WARM_PYTHON, PYTHON_TEMPLATE].concat());
    with_template(&task, |template| {
        samples::take(session.count(50), 1, || {
            let instance = template.spawn(&label)?;
            instance.send("1000")?;
            let is_right = instance.recv()?.data == b"\"499500\"";
            if is_right { finish(&instance) } else { Err("the answer is wrong".into()) }
        })
    })
}

fn python_forks(session: &Session) -> Result<Samples> {
    let program = [WARM_PYTHON, PYTHON_FORKS].concat();
    let output =
        Command::new(PYTHON).args(["-c", &program, &session.count(50).to_string()]).output()?;
    session::read(&output.stdout, &output.stderr)
}
