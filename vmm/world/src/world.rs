//! What all tasks of a run have in common.

use std::sync::{Arc, Mutex};

use rustix::time::{ClockId, clock_gettime};
use seif_abi::file::{MAX_TRANSFER, Time};

use crate::calls::{Pins, Refunds};
use crate::description::unique;
use crate::failure::locked;
use crate::host::{Proc, Volume};
use crate::layout::tree::Tree;
use crate::layout::{Layout, Shared};
use crate::locks::Locks;
use crate::net::{self, Server};
use crate::stdio::{Channel, Input};
use crate::tmp::Tmp;
use crate::{Config, Files, Sources, WorldError};

/// How many idle transfer buffers are kept.
const SPARE_BUFFERS: usize = 8;

/// The mounts, streams and endpoints of a run. Clones are the same world.
#[derive(Clone, Debug)]
pub struct World(pub(crate) Arc<Common>);

#[derive(Debug)]
pub(crate) struct Common {
    /// Never shown to a task.
    pub id: u64,
    pub tree: Tree,
    pub volumes: Vec<Volume>,
    pub proc: Arc<Proc>,
    pub servers: Vec<Server>,
    pub stdin: Option<Arc<Input>>,
    /// Stdout and stderr.
    pub outputs: [Option<Channel>; 2],
    pub locks: Arc<Mutex<Locks>>,
    pub pins: Pins,
    pub refunds: Refunds,
    pub empty_tmp: Tmp,
    /// When the run began, by the clock that stamps the host's files.
    pub started: Time,
    pub logical_start: Option<Time>,
    buffers: Mutex<Vec<Vec<u8>>>,
}

/// What the worlds of one run have in common, since it is one thing on the host.
#[derive(Default)]
struct Kin {
    locks: Arc<Mutex<Locks>>,
    servers: net::Servers,
    /// The stdin of each world so far.
    inputs: Vec<Option<Arc<Input>>>,
}

impl World {
    /// Opens the mounts and resolves the endpoints' names. No name is looked up afterwards.
    pub fn new(config: Config) -> Result<Self, WorldError> {
        Ok(Self::together([config])?.remove(0))
    }

    /// The same for the worlds of one run. They share locks, inode numbers and disks, and must agree on
    /// the label of a server.
    pub fn together(configs: impl IntoIterator<Item = Config>) -> Result<Vec<Self>, WorldError> {
        let (mut kin, configs) = (Kin::default(), configs.into_iter().collect::<Vec<_>>());
        let disk = configs.iter().filter_map(|config| config.disk).min();
        let sources = match configs.first().and_then(|config| config.sources.clone()) {
            Some(sources) => sources,
            None => Sources::new(configs.iter().flat_map(|config| &config.mounts)).verify()?.into(),
        };
        let mut shared = Shared::new(&sources)?;
        let worlds = configs.into_iter().map(|config| Common::new(config, &mut kin, &mut shared));
        let mut worlds: Vec<_> = worlds.collect::<Result<_, _>>()?;
        Channel::join_states(worlds.iter_mut().flat_map(|it| it.outputs.iter_mut().flatten()));
        crate::disks::divide(&mut worlds, disk);
        Ok(worlds.into_iter().map(|world| Self(Arc::new(world))).collect())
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
    fn new(mut config: Config, kin: &mut Kin, shared: &mut Shared<'_>) -> Result<Self, WorldError> {
        let servers = kin.servers.resolve(&config.endpoints)?;
        let Layout { tree, volumes, .. } = Layout::new(&mut config, net::hosts(&servers), shared)?;
        let proc = shared.proc.clone();
        let [stdin, stdout, stderr] = config.stdio;
        let open = |stream: Option<_>| Some(Channel::new(stream?, &proc));
        let stdin = match config.stdin_of.and_then(|index| kin.inputs.get(index)) {
            Some(shared) => shared.clone(),
            None => open(stdin).map(|channel| Arc::new(Input::new(channel))),
        };
        kin.inputs.push(stdin.clone());
        let clock = clock_gettime(ClockId::RealtimeCoarse);
        let started = Time { seconds: clock.tv_sec, nanoseconds: clock.tv_nsec };
        let logical_start = config.logical_start.map(crate::time);
        Ok(Self {
            id: unique(),
            empty_tmp: Tmp::new(&tree, logical_start.unwrap_or(started)),
            outputs: [stdout, stderr].map(open),
            pins: Pins::default(),
            refunds: Refunds::default(),
            locks: kin.locks.clone(),
            buffers: Mutex::default(),
            stdin,
            tree,
            volumes,
            proc,
            servers,
            started,
            logical_start,
        })
    }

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
