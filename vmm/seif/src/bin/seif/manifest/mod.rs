//! Manifests: several tasks as one application.

mod entry;
mod keys;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::slice;

use seif::{Label, Sandbox, Stdio, Task};

use crate::error::Error;
use crate::options::{Bounds, RunOptions, TaskOptions};
use crate::text;

const MAX_MIB: u64 = 4;

#[derive(Default)]
pub struct Manifest {
    pub path: PathBuf,
    pub bounds: Bounds,
    pub run: RunOptions,
    pub pipes: Vec<PipeEntry>,
    pub tasks: Vec<TaskEntry>,
    /// The label that all tasks start at, if they agree.
    common_label: Option<Label>,
}

/// A `[pipe.NAME]` table.
pub struct PipeEntry {
    pub name: String,
    pub line: usize,
    pub label: Label,
}

/// A `[task.NAME]` table.
#[derive(Default)]
pub struct TaskEntry {
    pub name: String,
    pub line: usize,
    pub command: Vec<OsString>,
    pub options: TaskOptions,
    pub bounds: Bounds,
    /// The indices of the pipes, if any, that stand for stdin, stdout and stderr.
    pub pipes: [Option<usize>; 3],
    key_lines: BTreeMap<String, usize>,
}

impl Manifest {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, MAX_MIB)?;
        keys::manifest(path, &text).map_err(|(offset, mistake)| {
            Error::content(path, text::line_at(text.as_bytes(), offset), mistake)
        })
    }

    /// The sandbox of the whole application.
    pub fn sandbox(&self) -> Sandbox {
        self.sandbox_with(&self.tasks, self.pipes.iter())
    }

    /// One with only this task and its pipes.
    pub fn sandbox_of(&self, task: &TaskEntry) -> Sandbox {
        let pipes: BTreeSet<_> = task.pipes.iter().flatten().collect();
        self.sandbox_with(slice::from_ref(task), pipes.into_iter().map(|&pipe| &self.pipes[pipe]))
    }

    fn sandbox_with<'a>(
        &self,
        tasks: &[TaskEntry],
        pipes: impl Iterator<Item = &'a PipeEntry>,
    ) -> Sandbox {
        let mut sandbox = Sandbox::new();
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(sandbox.confine(true).protect(&self.path));
        for pipe in pipes {
            sandbox.pipe(&pipe.name, pipe.label.clone());
        }
        for entry in tasks {
            sandbox.task(&entry.task(&self.pipes));
        }
        sandbox
    }

    /// A task's own, or the manifest's, or the label that all tasks start at, or `public`.
    pub fn stdio_label(&self, task: &TaskEntry) -> Label {
        let chosen = task.bounds.stdio_label.as_ref().or(self.bounds.stdio_label.as_ref());
        chosen.or(self.common_label.as_ref()).cloned().unwrap_or_default()
    }

    /// Points an error about one task at that task's line.
    pub fn locate(&self, error: Error) -> Error {
        let Error::Library(error) = error else { return error };
        let seif::Error::Task { name: Some(name), .. } = &error else { return error.into() };
        match self.tasks.iter().find(|task| task.name == *name) {
            Some(task) => {
                Error::InTask { path: self.path.clone(), line: task.line, error: error.into() }
            }
            None => error.into(),
        }
    }
}

impl TaskEntry {
    pub fn label(&self) -> Label {
        self.options.label.clone().unwrap_or_default()
    }

    pub fn clearance(&self) -> Label {
        self.options.clearance.clone().unwrap_or_else(Label::top)
    }

    /// The line of a key, or of the table if it lacks that key.
    pub fn line_of(&self, key: &str) -> usize {
        self.key_lines.get(key).copied().unwrap_or(self.line)
    }

    fn task(&self, pipes: &[PipeEntry]) -> Task {
        let mut task = self.options.task(&self.command);
        self.bounds.apply_to_task(task.name(&self.name));
        let setters = [Task::stdin, Task::stdout, Task::stderr];
        for (set, pipe) in setters.iter().zip(self.pipes) {
            if let Some(pipe) = pipe {
                set(&mut task, Stdio::labeled_pipe(&pipes[pipe].name));
            }
        }
        task
    }
}
