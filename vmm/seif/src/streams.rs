//! Where the standard streams of a run's tasks lead, and their labels.

use std::collections::{BTreeSet, HashMap};
use std::os::fd::AsRawFd;

use seif_label::TooLarge;
use seif_world::{Sources, Use};

use crate::prepare::join_all;
use crate::stdio::{Input, Target};
use crate::{Label, Sandbox, Task};

pub(crate) struct Streams<'a> {
    pub sandbox: &'a Sandbox,
    defaults: &'a [Target; 3],
    default_label: Label,
    /// `top`, if what the host collects is labeled after the run by all that its tasks read.
    floating: Option<Label>,
    /// For each stdin, its label and the first task that has it. One stream of bytes can have only
    /// one label, so tasks that share it get the join of theirs.
    inputs: HashMap<Input, (Label, usize)>,
}

impl<'a> Streams<'a> {
    pub fn new(sandbox: &'a Sandbox, defaults: &'a [Target; 3]) -> Result<Self, TooLarge> {
        let default_label = default_stdio_label(sandbox);
        let floating = sandbox.tracking.as_ref().filter(|it| it.floats).map(|_| Label::top());
        let mut streams =
            Self { sandbox, defaults, default_label, floating, inputs: HashMap::new() };
        let mut readers = HashMap::<_, Vec<_>>::new();
        for (index, task) in sandbox.tasks.iter().enumerate() {
            if let Some(input) = streams.target(task, 0).input() {
                readers.entry(input).or_default().push(index);
            }
        }
        for (input, tasks) in readers {
            let labels = tasks.iter().map(|&index| streams.own_stdin_label(&sandbox.tasks[index]));
            let label = join_all(labels)?;
            streams.inputs.insert(input, (label, tasks[0]));
        }
        Ok(streams)
    }

    pub fn target(&self, task: &'a Task, index: usize) -> &'a Target {
        task.stdio[index].as_ref().map_or(&self.defaults[index], |stdio| &stdio.0)
    }

    pub fn stdio_label(&self, task: &'a Task) -> &Label {
        task.stdio_label.as_ref().unwrap_or(&self.default_label)
    }

    /// The label of its exit status, and of notices about it.
    pub fn status_label(&self, task: &'a Task) -> &Label {
        self.floating.as_ref().unwrap_or(self.stdio_label(task))
    }

    fn own_stdin_label(&self, task: &'a Task) -> &Label {
        let chosen = task.stdin_label.as_ref().or(self.sandbox.stdin_label.as_ref());
        chosen.unwrap_or(self.stdio_label(task))
    }

    fn input(&self, task: &'a Task) -> Option<&(Label, usize)> {
        self.inputs.get(&self.target(task, 0).input()?)
    }

    /// The index of the first task with the same stdin.
    pub fn first_reader(&self, task: &'a Task) -> Option<usize> {
        self.input(task).map(|&(_, first)| first)
    }

    pub fn input_labels(&self) -> impl Iterator<Item = &Label> {
        self.inputs.values().map(|(label, _)| label)
    }

    pub fn label(&self, task: &'a Task, index: usize) -> &Label {
        match (index, self.target(task, index)) {
            (0, _) => self.input(task).map_or(self.stdio_label(task), |(label, _)| label),
            (_, Target::Piped) => self.status_label(task),
            _ => self.stdio_label(task),
        }
    }

    /// Has the streams checked against the mounts.
    pub fn add_to(&self, sources: &mut Sources) {
        let mut added = BTreeSet::new();
        for task in &self.sandbox.tasks {
            for (index, what) in ["stdin", "stdout", "stderr"].into_iter().enumerate() {
                let target = match self.target(task, index) {
                    // Notices about the task still go to the host's own stderr.
                    Target::Pipe(_) if index == 2 && self.sandbox.has_notices() => {
                        &self.defaults[2]
                    }
                    target => target,
                };
                let label = self.label(task, index);
                if let Some(fd) = target.descriptor(index)
                    && added.insert((fd.as_raw_fd(), index, label))
                {
                    let how = if index == 0 { Use::Input } else { Use::Output };
                    sources.add_descriptor(fd, what, how(label.clone()));
                }
            }
        }
    }
}

pub(crate) fn default_stdio_label(sandbox: &Sandbox) -> Label {
    let first = sandbox.tasks.first().map(|task| &task.label);
    let common = first.filter(|&first| sandbox.tasks.iter().all(|task| task.label == *first));
    sandbox.stdio_label.as_ref().or(common).cloned().unwrap_or_default()
}
