//! The labeled places that a task of a manifest can read or write.

use seif::label::Formula;
use seif::{Endpoint, Label, Privilege};

use crate::manifest::{Manifest, TaskEntry};
use crate::text::brief;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The run's own stdin, or its stdout, stderr and exit status.
    Stdio,
    Pipe,
    Mount,
    Endpoint,
}

pub struct Place {
    pub kind: Kind,
    /// The same for every task that has this place.
    pub name: String,
    pub label: Label,
    /// The line that gives it to the task.
    pub line: usize,
    pub is_read: bool,
    pub is_written: bool,
    /// Whether it takes the task's stdout.
    pub is_stdout: bool,
}

/// A task with its defaults filled in.
pub struct Wired<'a> {
    pub name: &'a str,
    pub label: Label,
    pub clearance: Label,
    pub privilege: Privilege,
    pub places: Vec<Place>,
}

impl<'a> Wired<'a> {
    pub fn all(manifest: &'a Manifest) -> Vec<Self> {
        let wired = |task: &'a TaskEntry| Self {
            name: &task.name,
            label: task.label(),
            clearance: task.clearance(),
            privilege: task.options.privilege.clone().unwrap_or_default(),
            places: places(manifest, task),
        };
        manifest.tasks.iter().map(wired).collect()
    }

    /// In the measure of [`Label::size`].
    pub fn privilege_size(&self) -> usize {
        Label::new(self.privilege.formula().clone(), Formula::truth()).size()
    }
}

fn places(manifest: &Manifest, task: &TaskEntry) -> Vec<Place> {
    let place = |kind, name, label: &Label, key| Place {
        kind,
        name,
        label: label.clone(),
        line: task.line_of(key),
        is_read: true,
        is_written: true,
        is_stdout: false,
    };
    let stream = |index: usize, own_name: &str, own_label| {
        let key = ["stdin", "stdout", "stderr"][index];
        let place = match task.pipes[index].map(|pipe| &manifest.pipes[pipe]) {
            Some(pipe) => {
                place(Kind::Pipe, format!("pipe {}", brief(&pipe.name)), &pipe.label, key)
            }
            None => place(Kind::Stdio, own_name.into(), own_label, key),
        };
        Place { is_read: index == 0, is_written: index > 0, is_stdout: index == 1, ..place }
    };
    let stdio_label = manifest.stdio_label(task);
    let stdin_label = task.bounds.stdin_label.as_ref().or(manifest.bounds.stdin_label.as_ref());
    let mut places = vec![stream(0, "stdin", stdin_label.unwrap_or(&stdio_label))];
    places.extend([1, 2].map(|index| stream(index, "the output", &stdio_label)));
    // The exit status goes there even if both streams are pipes.
    places.push(Place {
        is_read: false,
        ..place(Kind::Stdio, "the output".into(), &stdio_label, "")
    });
    if places[1].name == places[2].name {
        places.remove(2);
    }
    places.extend(task.options.mount.iter().map(|mount| Place {
        is_written: mount.writable,
        ..place(Kind::Mount, format!("mount {}", mount.source.display()), &mount.label, "mount")
    }));
    places.extend(task.options.net.iter().map(|endpoint| {
        let address = Endpoint::new(&endpoint.host, endpoint.port, Label::public()).to_string();
        let address = address.split('=').next().unwrap_or_default();
        place(Kind::Endpoint, format!("endpoint {address}"), &endpoint.label, "net")
    }));
    places
}
