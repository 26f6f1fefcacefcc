//! Manifests: several tasks as one application.

mod entry;
mod keys;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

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
    /// The pipes, if any, that stand for stdin, stdout and stderr.
    pub pipes: [Option<String>; 3],
}

impl Manifest {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = text::read(path, MAX_MIB)?;
        keys::manifest(path, &text).map_err(|(offset, mistake)| {
            Error::content(path, text::line_at(text.as_bytes(), offset), mistake)
        })
    }

    pub fn sandbox(&self) -> Sandbox {
        let mut sandbox = Sandbox::new();
        self.bounds.apply_to_run(&mut sandbox);
        self.run.apply(sandbox.confine(true));
        for pipe in &self.pipes {
            sandbox.pipe(&pipe.name, pipe.label.clone());
        }
        for entry in &self.tasks {
            sandbox.task(&entry.task());
        }
        sandbox
    }

    /// Points an error about one task at that task's line.
    pub fn locate(&self, error: Error) -> Error {
        let Error::Library(error) = error else { return error };
        let seif::Error::Task { name: Some(name), .. } = &error else { return error.into() };
        match self.tasks.iter().find(|task| task.name == *name) {
            Some(task) => Error::InTask { path: self.path.clone(), line: task.line, error },
            None => error.into(),
        }
    }
}

impl TaskEntry {
    fn task(&self) -> Task {
        let mut task = self.options.task(&self.command);
        self.bounds.apply_to_task(task.name(&self.name));
        let setters = [Task::stdin, Task::stdout, Task::stderr];
        for (set, pipe) in setters.iter().zip(&self.pipes) {
            if let Some(pipe) = pipe {
                set(&mut task, Stdio::labeled_pipe(pipe));
            }
        }
        task
    }
}
