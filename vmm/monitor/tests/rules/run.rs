//! A monitor, with short ways to say what the tests say often.

use std::ops::{Deref, DerefMut};

pub use seif_abi::NEVER;
pub use seif_abi::page::event::{READY, SIGNAL};
use seif_label::Label;
pub use seif_monitor::Refusal::{
    Again, BadHandle, Denied, Ended, Linux, NotTemplate, TooSmall, WouldBlock,
};
pub use seif_monitor::*;

pub const FOR_EVER: Sleep = Sleep { deadline: NEVER, outside: false };
pub const DONE: Outcome = Outcome::Exited(0);

pub fn l(text: &str) -> Label {
    text.parse().unwrap()
}

/// What a label costs, in each record that holds it.
pub fn size(label: &str) -> u64 {
    l(label).footprint() as u64
}

/// The price of an empty message.
pub fn postage(label: &str) -> u64 {
    256 + size(label)
}

/// The price of an empty value or reference.
pub fn shell(label: &str) -> u64 {
    512 + size(label)
}

/// The price of the records of a label's pools.
pub fn pools(label: &str) -> u64 {
    2048 + size(label)
}

pub fn at(label: &str) -> Sandbox {
    Sandbox { label: Some(l(label)), ..Sandbox::default() }
}

pub fn with_result(label: &str) -> Sandbox {
    Sandbox { result: Some(l(label)), ..Sandbox::default() }
}

pub fn letter(label: &str, text: &str) -> Outgoing {
    Outgoing { label: Some(l(label)), data: text.into(), ..Outgoing::default() }
}

pub fn cause() -> String {
    "opening /data".to_owned()
}

pub fn text(contents: Result<Contents>) -> String {
    String::from_utf8(contents.unwrap().data.to_vec()).unwrap()
}

/// It plays the driver: before each use, it finishes what the last left to do, and reaps the dead.
pub struct Run {
    monitor: Monitor,
    launched: Vec<TaskId>,
    effects: Vec<Effect>,
    /// What the tests have charged to tasks, as a guest's memory would be.
    held: Vec<Charge>,
}

impl Run {
    pub fn new() -> Self {
        Self::with(Config::default())
    }

    pub fn under(scheduler: Scheduler) -> Self {
        Self::with(Config { scheduler, ..Config::default() })
    }

    pub fn with(config: Config) -> Self {
        Self {
            monitor: Monitor::new(config),
            launched: Vec::new(),
            effects: Vec::new(),
            held: Vec::new(),
        }
    }

    pub fn launch(&mut self, task: TaskId) {
        self.launched.push(task);
        self.monitor.launch(task);
    }

    pub fn sandbox(&mut self, parent: TaskId, options: Sandbox) -> Result<TaskId> {
        self.deref_mut().sandbox(parent, &options)
    }

    pub fn charge(&mut self, task: TaskId, resource: Resource, amount: u64) -> Result<()> {
        let charge = self.deref_mut().account(task)?.hold(resource, amount)?;
        self.held.push(charge);
        Ok(())
    }

    pub fn available(&mut self, task: TaskId, resource: Resource) -> u64 {
        self.deref_mut().account(task).map_or(0, |account| account.available(resource))
    }

    /// Wakes a task for a public change, made by another task or from outside.
    pub fn wake(&mut self, task: TaskId, by: Option<TaskId>) {
        let (mut waiters, public) = (Waiters::default(), Label::public());
        let reader = self.credentials(task).unwrap().read(&public).unwrap();
        let Some(by) = by else {
            let sleeper = self.sleeper(&reader);
            return self.wake_from_outside(&sleeper);
        };
        self.wait_on(&mut waiters, &reader);
        let writer = self.credentials(by).unwrap().write(&public).unwrap();
        self.notify(&mut waiters, &writer);
    }

    /// How much of an unlimited resource has been taken from the task's pool.
    pub fn used(&mut self, task: TaskId, resource: Resource) -> u64 {
        u64::MAX - self.available(task, resource)
    }

    pub fn census(&mut self) -> Census {
        self.deref_mut().census()
    }

    pub fn start(&mut self, root: Root) -> TaskId {
        let task = self.add_root(root).unwrap();
        self.launch(task);
        task
    }

    pub fn root(&mut self, label: &str) -> TaskId {
        self.start(Root { label: l(label), ..Root::default() })
    }

    /// A task, and the handle of its privilege.
    pub fn privileged(&mut self, label: &str, privilege: &str) -> (TaskId, Option<Handle>) {
        let privilege = privilege.parse().unwrap();
        let task = self.start(Root { label: l(label), privilege, ..Root::default() });
        (task, self.own_privilege(task).unwrap())
    }

    /// A public task with only so much of one resource.
    pub fn limited(&mut self, resource: Resource, amount: u64) -> TaskId {
        self.start(Root { budget: Budget::default().with(resource, amount), ..Root::default() })
    }

    pub fn child(&mut self, parent: TaskId, options: Sandbox) -> TaskId {
        let child = self.sandbox(parent, options).unwrap();
        self.launch(child);
        child
    }

    pub fn forked(&mut self, parent: TaskId) -> (TaskId, Pid) {
        let (child, pid) = self.fork(parent).unwrap();
        self.launch(child);
        (child, pid)
    }

    pub fn rise(&mut self, task: TaskId, to: &str) {
        self.set_label(task, &l(to), None).unwrap();
    }

    pub fn post(&mut self, from: TaskId, to: TaskId, label: &str, text: &str) {
        self.send(from, to, letter(label, text)).unwrap();
    }

    pub fn take(&mut self, task: TaskId, how: Receive) -> Result<Message> {
        self.recv(task, how, |message| Some(message.handles.len()))
    }

    /// The texts of all that the task can receive, with spaces between.
    pub fn mail_with(&mut self, task: TaskId, how: Receive) -> String {
        let messages = std::iter::from_fn(|| self.take(task, how).ok()).take(1000);
        messages.map(|it| String::from_utf8(it.data).unwrap()).collect::<Vec<_>>().join(" ")
    }

    pub fn mail(&mut self, task: TaskId) -> String {
        self.mail_with(task, Receive::default())
    }

    pub fn effects(&mut self) -> Vec<Effect> {
        self.settle();
        std::mem::take(&mut self.effects)
    }

    fn settle(&mut self) {
        self.launched.iter().for_each(|&task| while self.monitor.tidy(task) {});
        loop {
            self.monitor.drain(&mut self.effects);
            drop(self.monitor.take_litter());
            let Some(&task) = self.monitor.unreaped().first() else { return };
            while self.monitor.reap(task).is_err() {}
        }
    }

    /// The task's events among the effects so far, which are all taken.
    pub fn events(&mut self, of: TaskId) -> u32 {
        self.effects().into_iter().fold(0, |all, effect| match effect {
            Effect::Event { task, bits } if task == of => all | bits,
            _ => all,
        })
    }

    /// Who has ended among the effects so far, which are all taken.
    pub fn endings(&mut self) -> Vec<(TaskId, Outcome)> {
        let ending = |effect| match effect {
            Effect::Ended { task, outcome, .. } => Some((task, outcome)),
            _ => None,
        };
        self.effects().into_iter().filter_map(ending).collect()
    }

    pub fn is_alive(&self, task: TaskId) -> bool {
        self.label(task).is_ok()
    }
}

impl Deref for Run {
    type Target = Monitor;

    fn deref(&self) -> &Monitor {
        &self.monitor
    }
}

impl DerefMut for Run {
    fn deref_mut(&mut self) -> &mut Monitor {
        self.settle();

        &mut self.monitor
    }
}
