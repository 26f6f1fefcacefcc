//! Sessions: a process tree that lasts, rises together, and runs the host's commands.

mod command;
mod link;
mod private;
mod process;
mod python;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use seif_init::wire::{HOST, request};

use crate::capture::Tracking;
use crate::run::Shared;
use crate::stdio::Target;
use crate::{
    Completed, Error, History, KillHandle, Label, Labeled, Privilege, Report, Rise, Run, Sandbox,
    Status, Stdio,
};
pub use command::{CallOptions, Command, Interrupt};
use command::{Ending, Exchange};
use link::{Link, Peer};
pub use process::{Chunk, Process};
pub use python::Cell;

/// Where tasks see the session's first program.
pub(crate) const INIT: &str = "/seif/init";
/// Where they see the script that runs its Python code.
pub(crate) const INTERPRETER: &str = "/seif/interpreter.py";
/// The name of that first task.
const NAME: &str = "init";

/// A process tree in which the host runs one command after another, or several at once.
///
/// Its `/tmp`, its background processes and its label last. A read by any of its processes raises
/// them all, and each result has the label that the session has by then. Nothing that a command
/// does is an error: if it ends the session, that is inside its result and each later one.
///
/// Threads may share it. Dropping it kills its tasks and waits until they are gone.
///
/// ```
/// use seif::{CallOptions, Command, Label, Labeled, Sandbox, Task};
///
/// let session = Sandbox::new().task(&Task::new("sh")).spawn_session()?;
/// let options = CallOptions::default();
/// session.run(&Command::shell("echo 1 > /tmp/n"), &options)?;
///
/// let secret = Labeled::new(b"2\n".to_vec(), "alice".parse()?);
/// let both = session.run(&Command::shell("cat /tmp/n -").input(secret), &options)?;
/// assert!(both.reveal(&Label::public()).is_err());
/// assert_eq!(both.reveal(&session.label())?.stdout, b"1\n2\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Session {
    tree: Arc<Tree>,
    kill: KillHandle,
    run: Mutex<Option<Run>>,
    private_clearance: Label,
    /// It is held while there is a private copy.
    copying: Mutex<()>,
    interpreter: Mutex<Option<python::Interpreter>>,
}

/// What a session shares with its [`Process`]es.
struct Tree {
    link: Arc<Link>,
    shared: Shared,
    first_label: Label,
    clearance: Label,
    privilege: Privilege,
    /// It is held while the host raises the label.
    raising: Mutex<()>,
}

impl Sandbox {
    /// Starts the first task as a [`Session`], under [`Rise::Together`].
    ///
    /// Its program is not run. It only chooses the environments that the session sees, so name
    /// the `python3` of a virtual environment to work in that. Its streams and their labels are
    /// not used. The limits are for the whole session, and afresh for each private command.
    pub fn spawn_session(&mut self) -> Result<Session, Error> {
        let mut once = self.for_one_run();
        let task = once.tasks.first_mut().ok_or(Error::NoTasks)?;
        task.name(NAME).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        task.is_session = true;
        if task.image.is_some() {
            task.entrypoint(INIT).command.clear();
        }
        let task = task.clone();
        once.tracking = Some(Tracking { history: History::default(), floats: true });
        let nowhere = [Target::Null, Target::Null, Target::Null];
        let mut run = once.host(HOST).rise(Rise::Together).start(nowhere)?;

        let (mut host, init) = (run.host(HOST)?, run.task_id(NAME).ok_or(Error::Ended)?);
        host.peer = Some(init.0);
        let tree = Tree {
            link: Link::start(Peer::Session { host, init, privilege: task.privilege.clone() })?,
            shared: run.shared.clone(),
            first_label: task.label,
            clearance: task.clearance.clone(),
            privilege: task.privilege,
            raising: Mutex::default(),
        };
        Ok(Session {
            tree: tree.into(),
            kill: run.kill_handle(),
            run: Some(run).into(),
            private_clearance: task.clearance,
            copying: Mutex::default(),
            interpreter: Mutex::default(),
        })
    }
}

impl Session {
    /// Its label now, less what its privilege releases. Like [`Labeled::label`], it may depend on
    /// a secret.
    pub fn label(&self) -> Label {
        self.tree.label()
    }

    /// Whether its first process has ended, so that it can run nothing more.
    pub fn has_ended(&self) -> Labeled<bool> {
        self.tree.labeled(self.tree.link.has_ended())
    }

    /// Runs a command until its first process ends. What that leaves in the background goes on,
    /// and its output is dropped.
    pub fn run(
        &self,
        command: &Command,
        options: &CallOptions,
    ) -> Result<Labeled<Completed>, Error> {
        command.request(false)?;
        self.raise(command.input.history())?;
        let mut exchange = Exchange::new(options, Some(libc::SIGKILL));
        let ending = command.run(&self.tree.link, &mut exchange)?;
        Ok(self.tree.labeled(self.tree.complete(exchange, &ending)))
    }

    /// Raises it as if it had read a value with this history. Do so before giving it a command
    /// that was chosen with such a value in mind. If that passes its clearance, it still rises as far
    /// as the history had got before then.
    pub fn raise(&self, history: &History) -> Result<(), Error> {
        self.tree.raise(history)
    }

    /// A handle that ends it.
    pub fn kill_handle(&self) -> KillHandle {
        self.kill.clone()
    }

    /// Waits until all its tasks have ended, as they do when it is killed. Only the first call gets
    /// the report, which is for the operator alone.
    pub fn wait(&self) -> Result<Report, Error> {
        let run = lock(&self.run).take();
        run.ok_or(Error::Ended)?.wait()
    }
}

impl Tree {
    fn label(&self) -> Label {
        self.link.history().label().clone()
    }

    fn raise(&self, history: &History) -> Result<(), Error> {
        let _raising = lock(&self.raising);
        // The session is told of each step, or is not, while it is at the steps before. So it takes
        // them one at a time, also those before one that is refused.
        for step in history.released(&self.privilege).steps() {
            let before = self.label();
            if step.label.flows_to(&before) {
                continue;
            }
            let Some(cause) = &step.cause else {
                return Err(step.refusal(&self.first_label).into());
            };
            if !step.label.flows_to(&self.clearance) {
                return Err(step.refusal(&self.clearance).into());
            }
            before.join(&step.label)?;
            let text = serde_json::Value::from(step.label.to_string()).to_string();
            // Init's own rise would otherwise race to give the step its cause.
            self.shared.observer.add_to_history(&step.label, cause);
            self.link.send(self.link.ends().1, &before, (request::RAISE, 0), text.as_bytes());
        }
        Ok(())
    }

    /// The label is read after the value was made, so it covers all that went into that.
    fn labeled<T>(&self, value: T) -> Labeled<T> {
        Labeled::from_parts(value, self.link.history())
    }

    fn complete(&self, exchange: Exchange, ending: &Ending) -> Completed {
        let (mut status, init) = (ending.status(), self.link.ends().1.0);
        let remark = match ending {
            Ending::InitEnded => {
                self.shared.engine.wait_task(init);
                let report = self.shared.observer.task_report(init).ok();
                if report.as_ref().is_some_and(|it| it.outcome.status() == Status::TimedOut) {
                    status = Status::TimedOut;
                }
                let cause = report.map(|it| it.cause);
                let cause = crate::trace::escape(cause.as_deref().unwrap_or("has ended"));
                Some(format!("the session is over: its first process {cause}"))
            }
            Ending::Abandoned => Some("the session does not answer; start another".into()),
            Ending::Complete | Ending::Ended(_) => None,
        };
        let notices = self.shared.observer.take_notices().into_iter().chain(remark);
        exchange.finish(status, notices.collect())
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
