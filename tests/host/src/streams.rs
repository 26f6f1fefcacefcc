//! The host's ends of a run's standard streams.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::pty::{self, OpenptFlags};
use seif_label::Label;
use seif_world::Stream;

/// What the streams lead to. The first word is for stdin, and the second for stdout and stderr.
#[derive(Clone, Copy, Debug)]
pub enum Wiring {
    PipeAndPipes,
    FileAndPipes,
    /// All three are one terminal.
    Terminal,
    /// Stdout leads back to stdin.
    Loop,
}

pub struct Streams {
    /// The tasks' ends.
    inner: [OwnedFd; 3],
    labels: [Label; 3],
    feed: Option<File>,
    /// The other end of each output, with the label of all that is written to it.
    outputs: Vec<(File, Label)>,
}

impl Streams {
    pub fn new(wiring: Wiring, labels: [Label; 3], text: &[u8]) -> Self {
        let pipe = || rustix::pipe::pipe().unwrap();
        let [(stdin, feed), (out, stdout), (err, stderr)] = [pipe(), pipe(), pipe()];
        let mut outputs = vec![(out.into(), labels[1].clone()), (err.into(), labels[2].clone())];
        let (inner, feed) = match wiring {
            Wiring::PipeAndPipes => ([stdin, stdout, stderr], Some(feed.into())),
            Wiring::FileAndPipes => {
                let mut file = tempfile::tempfile().unwrap();
                file.write_all(text).and_then(|()| file.rewind()).unwrap();
                ([file.into(), stdout, stderr], None)
            }
            Wiring::Terminal => {
                let (keyboard, terminal) = terminal(text);
                outputs =
                    vec![(keyboard, labels[0].join(&labels[1]).unwrap().join(&labels[2]).unwrap())];
                ([(); 3].map(|()| terminal.try_clone().unwrap()), None)
            }
            Wiring::Loop => ([stdin, feed, stderr], None),
        };
        Self { inner, labels, feed, outputs }
    }

    pub fn for_a_task(&self) -> [Option<Stream>; 3] {
        let stream = |at: usize| Stream {
            fd: self.inner[at].try_clone().unwrap(),
            label: self.labels[at].clone(),
        };
        [0, 1, 2].map(|at| Some(stream(at)))
    }

    /// Adds to stdin, if it is a pipe. With `None`, ends it.
    pub fn feed(&mut self, text: Option<&[u8]>) {
        match (text, &mut self.feed) {
            (Some(text), Some(pipe)) => pipe.write_all(text).unwrap(),
            _ => self.feed = None,
        }
    }

    /// What has been written to each output that the observer may see.
    pub fn written(&mut self, observer: &Label) -> Vec<Vec<u8>> {
        let visible = self.outputs.iter_mut().filter(|(_, label)| label.flows_to(observer));
        let drain = |(output, _): &mut (File, Label)| {
            let mut bytes = Vec::new();
            rustix::io::ioctl_fionbio(&output, true).unwrap();
            // It fails when there is no more.
            _ = output.read_to_end(&mut bytes);
            bytes
        };
        visible.map(drain).collect()
    }
}

/// Both ends of a terminal at which `text` has been typed.
fn terminal(text: &[u8]) -> (File, OwnedFd) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut keyboard = File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&keyboard).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    keyboard.write_all(text).unwrap();
    // The kernel passes keys on in the background. Setting the terminal waits until it has finished.
    poll(&mut [PollFd::new(&terminal, PollFlags::IN)], None).unwrap();
    let (settings, now) =
        (rustix::termios::tcgetattr(&terminal), rustix::termios::OptionalActions::Now);
    rustix::termios::tcsetattr(&terminal, now, &settings.unwrap()).unwrap();
    (keyboard, terminal)
}
