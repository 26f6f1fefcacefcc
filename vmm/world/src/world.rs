//! What all tasks of a run have in common.

use std::sync::{Arc, Mutex};

use rustix::time::{ClockId, clock_gettime};
use seif_abi::file::{MAX_TRANSFER, Time};

use crate::failure::locked;
use crate::host::{Proc, Volume};
use crate::layout::Layout;
use crate::layout::tree::Tree;
use crate::locks::Locks;
use crate::net::{self, Server};
use crate::stdio::{Channel, Input};
use crate::tmp::Tmp;
use crate::{Config, Files, WorldError};

/// How many idle transfer buffers are kept.
const SPARE_BUFFERS: usize = 8;

/// The mounts, streams and endpoints of a run. Clones are the same world.
#[derive(Clone, Debug)]
pub struct World(pub(crate) Arc<Common>);

#[derive(Debug)]
pub(crate) struct Common {
    pub tree: Tree,
    pub volumes: Vec<Volume>,
    pub proc: Proc,
    pub servers: Vec<Server>,
    pub stdin: Option<Input>,
    /// Stdout and stderr.
    pub outputs: [Option<Channel>; 2],
    pub locks: Mutex<Locks>,
    pub empty_tmp: Tmp,
    /// When the run began, by the clock that stamps the host's files.
    pub started: Time,
    pub logical_start: Option<Time>,
    buffers: Mutex<Vec<Vec<u8>>>,
}

impl World {
    /// Opens the mounts and resolves the endpoints' names. No name is looked up afterwards.
    pub fn new(mut config: Config) -> Result<Self, WorldError> {
        let servers = net::resolve(&config.endpoints)?;
        let Layout { tree, volumes, proc, .. } = Layout::new(&mut config, net::hosts(&servers))?;
        let [stdin, stdout, stderr] = config.stdio.map(|s| Some(Channel::new(s?, &proc)));
        let clock = clock_gettime(ClockId::RealtimeCoarse);
        let started = Time { seconds: clock.tv_sec, nanoseconds: clock.tv_nsec };
        let logical_start = config.logical_start.map(crate::time);
        Ok(Self(Arc::new(Common {
            empty_tmp: Tmp::new(&tree, logical_start.unwrap_or(started)),
            stdin: stdin.map(Input::new),
            outputs: [stdout, stderr],
            locks: Mutex::default(),
            buffers: Mutex::default(),
            tree,
            volumes,
            proc,
            servers,
            started,
            logical_start,
        })))
    }

    /// The files of a first task: the three standard streams and an empty `/tmp`.
    pub fn task(&self) -> Files {
        Files::first(self.0.clone())
    }

    /// Undoes what tasks did to the terminal's settings.
    pub fn restore_terminal(&self) {
        self.0.restore_terminal();
    }
}

impl Common {
    pub fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.stdin.iter().map(|input| &input.channel).chain(self.outputs.iter().flatten())
    }

    fn restore_terminal(&self) {
        for channel in self.channels() {
            channel.terminal.iter().for_each(|terminal| terminal.restore(&channel.fd));
        }
    }

    /// Lends up to [`MAX_TRANSFER`] bytes, which may hold another task's data.
    pub fn with_buffer<T>(&self, len: usize, use_it: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut buffer = locked(&self.buffers).pop().unwrap_or_else(|| vec![0; MAX_TRANSFER]);
        let result = use_it(&mut buffer[..len]);
        let mut spare = locked(&self.buffers);
        if spare.len() < SPARE_BUFFERS {
            spare.push(buffer);
        }
        result
    }
}

impl Drop for Common {
    fn drop(&mut self) {
        self.restore_terminal();
    }
}
