//! What all tasks of a run have in common.

use std::sync::{Arc, Mutex};

use rustix::time::{ClockId, clock_gettime};
use seif_abi::file::Time;
use seif_monitor::Credentials;

use crate::calls::Futexes;
use crate::description::unique;
use crate::failure::locked;
use crate::host::{Proc, Volume};
use crate::layout::tree::Tree;
use crate::layout::{Layout, Pins, Shared};
use crate::locks::Locks;
use crate::net::{self, Server};
use crate::stdio::{Channel, Input, Objects};
use crate::tmp::Tmp;
use crate::{Config, Files, Misses, Sources, WorldError};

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
    pub pins: Arc<Pins>,
    /// Both are write-only; see [`Config::hidden`] and [`Config::searched`].
    pub hidden: Option<Arc<Misses>>,
    pub searched: Option<Arc<Misses>>,
    pub proc: Arc<Proc>,
    pub servers: Vec<Server>,
    pub stdin: Option<Arc<Input>>,
    /// Stdout and stderr.
    pub outputs: [Option<Channel>; 2],
    pub locks: Arc<Mutex<Locks>>,
    pub futexes: Arc<Mutex<Futexes>>,
    /// Each stdin of the run that is a terminal.
    pub keyboards: Arc<[Arc<Input>]>,
    /// When the run began, by the clock that stamps the host's files.
    pub started: Time,
    pub logical_start: Option<Time>,
    /// Each is overwritten before it is read, so they change only how long a call takes.
    buffers: Arc<Mutex<Vec<Vec<u8>>>>,
}

/// What the worlds of one run have in common, since it is one thing on the host.
#[derive(Default)]
struct Kin {
    locks: Arc<Mutex<Locks>>,
    futexes: Arc<Mutex<Futexes>>,
    servers: net::Servers,
    /// The stdin of each world so far.
    inputs: Vec<Option<Arc<Input>>>,
    keyboards: Vec<Arc<Input>>,
    buffers: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl World {
    /// Opens the mounts and resolves the endpoints' names. No name is looked up afterwards.
    pub fn new(config: Config) -> Result<Self, WorldError> {
        Ok(Self::together([config])?.remove(0))
    }

    /// The same for the worlds of one run. They share locks, inode numbers and disks, and must agree on
    /// the label of a server.
    pub fn together(configs: impl IntoIterator<Item = Config>) -> Result<Vec<Self>, WorldError> {
        let (mut kin, mut configs) = (Kin::default(), configs.into_iter().collect::<Vec<_>>());
        let disk = configs.iter().filter_map(|config| config.disk).min();
        let objects = Objects::unify(&mut configs);
        let sources = match configs.first().and_then(|config| config.sources.clone()) {
            Some(sources) => sources,
            None => Sources::new(configs.iter().flat_map(|config| &config.mounts)).verify()?.into(),
        };
        let mut shared = Shared::new(&sources)?;
        let worlds = configs.into_iter().map(|it| Common::new(it, &objects, &mut kin, &mut shared));
        let mut worlds: Vec<_> = worlds.collect::<Result<_, _>>()?;
        let keyboards: Arc<[_]> = kin.keyboards.into();
        worlds.iter_mut().for_each(|world| world.keyboards = keyboards.clone());
        crate::disks::divide(&mut worlds, disk);
        Ok(worlds.into_iter().map(|world| Self(Arc::new(world))).collect())
    }

    /// The files of a first task: the three standard streams and an empty `/tmp`. Get those of all
    /// first tasks before relabeling any.
    pub fn task(&self, operator: &Credentials) -> Files {
        Files::first(self.0.clone(), operator)
    }

    /// Undoes what tasks did to the terminal's settings.
    pub fn restore_terminal(&self) {
        self.0.restore_terminal();
    }
}

impl Common {
    fn new(
        mut config: Config,
        objects: &Objects,
        kin: &mut Kin,
        shared: &mut Shared<'_>,
    ) -> Result<Self, WorldError> {
        let servers = kin.servers.resolve(&config.endpoints)?;
        let Layout { tree, volumes, .. } = Layout::new(&mut config, net::hosts(&servers), shared)?;
        let proc = shared.proc.clone();
        let [stdin, stdout, stderr] = config.stdio;
        let open = |stream: Option<_>| Some(Channel::new(stream?, objects, &proc));
        let stdin = match config.stdin_of.and_then(|index| kin.inputs.get(index)) {
            Some(shared) => shared.clone(),
            None => {
                open(stdin).map(|channel| Arc::new(Input::new(channel, &proc))).inspect(|input| {
                    kin.keyboards.extend(input.channel.terminal.as_ref().map(|_| input.clone()));
                })
            }
        };
        kin.inputs.push(stdin.clone());
        let clock = clock_gettime(ClockId::RealtimeCoarse);
        let started = Time { seconds: clock.tv_sec, nanoseconds: clock.tv_nsec };
        let logical_start = config.logical_start.map(crate::time);
        Ok(Self {
            id: unique(),
            pins: shared.pins.clone(),
            hidden: config.hidden,
            searched: config.searched,
            outputs: [stdout, stderr].map(open),
            keyboards: Arc::default(),
            locks: kin.locks.clone(),
            futexes: kin.futexes.clone(),
            buffers: kin.buffers.clone(),
            stdin,
            tree,
            volumes,
            proc,
            servers,
            started,
            logical_start,
        })
    }

    pub fn empty_tmp(&self) -> Tmp {
        Tmp::new(&self.tree, self.logical_start.unwrap_or(self.started))
    }

    fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.stdin.iter().map(|input| &input.channel).chain(self.outputs.iter().flatten())
    }

    fn restore_terminal(&self) {
        for channel in self.channels() {
            channel.terminal.iter().for_each(|terminal| terminal.restore(&channel.fd));
        }
    }

    /// Lends some bytes, which may hold another task's data.
    pub fn with_buffer<T>(&self, len: usize, use_it: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut buffer = locked(&self.buffers).pop().unwrap_or_default();
        buffer.resize(len.max(buffer.len()), 0);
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
