//! Which of a run's streams are one object on the host, and so need one label.

use std::collections::HashMap;
use std::os::fd::OwnedFd;

use rustix::fs::{FileType, fstat};
use seif_label::Label;

use super::Terminal;
use crate::Config;
use crate::host::Identity;

/// A terminal has several names, such as `/dev/tty`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Terminal(u32),
    File(Identity),
}

/// The labels of the streams that lead to one object.
struct Labels {
    /// The join of what is written to it.
    written: Label,
    /// The join of all, and their meet.
    highest: Label,
    lowest: Label,
    /// The first world whose stdin it is.
    reader: Option<usize>,
}

/// The host objects behind the streams of a run.
pub(crate) struct Objects(HashMap<Key, Labels>);

impl Objects {
    /// Finds them, and raises the label of each stdin to that of all that can reach it: another
    /// task's reads, what is written to the same file or pipe, and what a terminal answers to output.
    pub fn unify(configs: &mut [Config]) -> Self {
        let mut objects = HashMap::new();
        for (index, stream) in configs.iter().flat_map(|config| config.stdio.iter().enumerate()) {
            let Some((stream, (key, kind))) =
                stream.as_ref().and_then(|it| Some((it, key(&it.fd)?)))
            else {
                continue;
            };
            let (label, is_output) = (&stream.label, index > 0);
            let labels = objects.entry(key).or_insert_with(|| Labels {
                written: Label::bottom(),
                highest: Label::bottom(),
                lowest: label.clone(),
                reader: None,
            });
            // What is written to a socket goes to its peer, which is trusted with it.
            if !(is_output && kind == FileType::Socket) {
                labels.highest = join(&labels.highest, label);
            }
            if is_output {
                labels.written = join(&labels.written, label);
            }
            if !labels.lowest.flows_to(label) {
                labels.lowest = labels.lowest.meet(label).unwrap_or_else(|_| Label::bottom());
            }
        }
        for (index, config) in configs.iter_mut().enumerate() {
            let Some(stdin) = &mut config.stdio[0] else { continue };
            let Some((key, kind)) = key(&stdin.fd) else { continue };
            let is_terminal = matches!(key, Key::Terminal(_));
            let Some(labels) = objects.get_mut(&key) else { continue };
            // A device such as `/dev/null` carries nothing from one task to another.
            if is_terminal || kind != FileType::CharacterDevice {
                stdin.label = labels.highest.clone();
                // Two openings of a regular file each have their own offset.
                let first = *labels.reader.get_or_insert(index);
                config.stdin_of = config
                    .stdin_of
                    .or((first < index && kind != FileType::RegularFile).then_some(first));
            }
        }
        Self(objects)
    }

    /// For a stream at `label`: the label of its errors and of whether it is full, and its terminal.
    pub fn describe(&self, fd: &OwnedFd, label: &Label) -> (Label, Option<Terminal>) {
        let Some((key, labels)) = key(fd).and_then(|(key, _)| Some((key, self.0.get(&key)?)))
        else {
            return (label.clone(), None);
        };
        let terminal = match key {
            Key::Terminal(device) => Terminal::new(fd, device, [&labels.lowest, &labels.highest]),
            Key::File(_) => None,
        };
        (join(&labels.written, label), terminal)
    }
}

fn key(fd: &OwnedFd) -> Option<(Key, FileType)> {
    let stat = fstat(fd).ok()?;
    let kind = FileType::from_raw_mode(stat.st_mode);
    let device = (kind == FileType::CharacterDevice).then(|| Terminal::device(fd)).flatten();
    Some((device.map_or(Key::File((stat.st_dev, stat.st_ino)), Key::Terminal), kind))
}

fn join(a: &Label, b: &Label) -> Label {
    a.join(b).unwrap_or_else(|_| Label::top())
}
