//! Tasks without guests, on a real monitor.

use std::cell::RefCell;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use libc::*;
use rustix::event::{PollFd, PollFlags, Timespec};
pub use seif_abi::Error;
use seif_abi::file::{self, CURRENT, MAX_TRANSFER, ROOT, Stat};
use seif_abi::{Call, Values};
use seif_label::{Label, Privilege};
pub use seif_monitor::Resource;
use seif_monitor::{
    Budget, Effect, Monitor, Outcome, Permit, Read, Refusal, Root, Sandbox, TaskId,
};
use seif_world::{Config, Files, Mount, World};
use zerocopy::FromBytes;

pub type Answer<T> = Result<T, Error>;

pub fn errno<T>(number: c_int) -> Answer<T> {
    Err(Error::errno(number))
}

pub fn label(text: &str) -> Label {
    text.parse().unwrap()
}

pub fn word(value: c_int) -> u64 {
    i64::from(value).cast_unsigned()
}

const BUDGET: [(Resource, u64); 3] =
    [(Resource::Tmp, 64 << 20), (Resource::Descriptors, 10_000), (Resource::Memory, 64 << 20)];

/// What all tasks of a test have in common.
struct Run {
    monitor: Monitor,
    effects: Vec<Effect>,
    /// How often input was taken before its watchers saw it.
    arrivals: usize,
}

/// Stands in for the engine, in the calls of one task.
pub struct Engine {
    id: TaskId,
    run: Rc<RefCell<Run>>,
    watched: Option<(OwnedFd, u16)>,
    /// How often a call could have been stopped.
    pub checkpoints: usize,
    /// Whether it is stopped at each of those.
    pub is_stopped: bool,
}

impl Engine {
    fn with<T>(&self, act: impl FnOnce(&mut Monitor, TaskId) -> T) -> T {
        let Run { monitor, effects, .. } = &mut *self.run.borrow_mut();
        let result = act(monitor, self.id);
        monitor.drain(effects);
        result
    }
}

impl seif_world::Engine for Engine {
    fn task(&self) -> TaskId {
        self.id
    }

    fn monitor(&mut self, step: &mut dyn FnMut(&mut Monitor)) {
        self.with(|monitor, _| step(monitor));
    }

    fn checkpoint(&mut self) -> Result<(), Refusal> {
        self.checkpoints += 1;
        if self.is_stopped { Err(Refusal::Ended) } else { Ok(()) }
    }

    fn watch(&mut self, fd: BorrowedFd<'_>, events: u16, _: Option<Permit<Read>>) {
        self.watched = Some((fd.try_clone_to_owned().unwrap(), events));
    }

    fn note_arrival(&mut self, _: BorrowedFd<'_>) {
        self.run.borrow_mut().arrivals += 1;
    }

    fn now(&mut self) -> Duration {
        Duration::from_secs(1000)
    }
}

pub struct Task {
    pub files: Files,
    pub engine: Engine,
    pub memory: Vec<u8>,
}

/// An argument, or two for bytes.
#[derive(Clone, Copy)]
pub enum Arg<'a> {
    Word(u64),
    Bytes(&'a [u8]),
}

pub use Arg::{Bytes, Word};

/// Where results go. Arguments lie before it.
pub const OUT: u64 = 2 << 20;

impl Task {
    pub fn new(config: Config) -> Self {
        let [task] = Self::together([config]);
        task
    }

    /// The first tasks of one run.
    pub fn together<const N: usize>(configs: [Config; N]) -> [Self; N] {
        Self::roots(configs, &Privilege::none())
    }

    /// Its forks do not have the privilege.
    pub fn privileged(config: Config, privilege: &str) -> Self {
        let [task] = Self::roots([config], &privilege.parse().unwrap());
        task
    }

    fn roots<const N: usize>(configs: [Config; N], own: &Privilege) -> [Self; N] {
        let mut monitor = Monitor::new(seif_monitor::Config::default());
        let operator = monitor.operator().unwrap();
        let budget = BUDGET.iter().fold(Budget::default(), |it, &(of, much)| it.with(of, much));
        let root = |config: &Config| Root {
            budget,
            label: config.label.clone(),
            privilege: own.clone(),
            ..Root::default()
        };
        let ids = configs.each_ref().map(|config| monitor.add_root(root(config)).unwrap());
        let run = Rc::new(RefCell::new(Run { monitor, effects: Vec::new(), arrivals: 0 }));
        let files: Vec<_> =
            World::together(configs).unwrap().iter().map(|it| it.task(&operator)).collect();
        let mut files = files.into_iter();
        ids.map(|id| Self::start(id, files.next().unwrap(), &run))
    }

    fn start(id: TaskId, mut files: Files, run: &Rc<RefCell<Run>>) -> Self {
        let mut engine =
            Engine { id, run: run.clone(), watched: None, checkpoints: 0, is_stopped: false };
        files.relabel(&mut engine);
        engine.with(Monitor::launch);
        Self { files, engine, memory: vec![0; (2 << 20) + MAX_TRANSFER] }
    }

    pub fn child(&self, files: Files) -> Self {
        let id = self.engine.with(|monitor, id| monitor.sandbox(id, &Sandbox::default()).unwrap());
        Self::start(id, files, &self.engine.run)
    }

    pub fn fork(&mut self) -> Self {
        self.child(self.files.fork())
    }

    pub fn rise(&mut self, to: &str) {
        self.engine.with(|monitor, id| monitor.set_label(id, &label(to), None)).unwrap();
        self.files.relabel(&mut self.engine);
    }

    pub fn fork_at(&mut self, label: &str) -> Self {
        let mut child = self.fork();
        child.rise(label);
        child
    }

    pub fn set_clearance(&self, to: &str) {
        self.engine.with(|monitor, id| monitor.set_clearance(id, &label(to))).unwrap();
    }

    pub fn end(mut self) {
        self.engine.with(|monitor, id| monitor.end(id, Outcome::Exited(0)));
        self.files.release(&mut self.engine);
        while self.engine.with(Monitor::reap).is_err() {}
    }

    pub fn label(&self) -> String {
        self.files.credentials().label().to_string()
    }

    pub fn is_alive(&self) -> bool {
        self.engine.with(|monitor, id| monitor.label(id).is_ok())
    }

    /// What is left in its pool.
    pub fn left(&self, resource: Resource) -> u64 {
        self.files.credentials().account().available(resource)
    }

    /// Spends all of its pool but `amount`.
    pub fn leave(&self, resource: Resource, amount: u64) {
        let account = self.files.credentials().account();
        account.spend(resource, self.left(resource) - amount).unwrap();
    }

    pub fn was_woken(&self) -> bool {
        let is_own =
            |it: &Effect| matches!(it, Effect::Event { task, .. } if *task == self.engine.id);
        self.engine.run.borrow().effects.iter().any(is_own)
    }

    pub fn arrivals(&self) -> usize {
        self.engine.run.borrow().arrivals
    }

    /// The causes of its rises and denials.
    pub fn causes(&self) -> Vec<String> {
        let cause = |effect: &Effect| match effect {
            Effect::Rose { task, cause, .. } if *task == self.engine.id => Some(cause.clone()),
            Effect::Denied { task, denial, .. } if *task == self.engine.id => {
                Some(denial.cause.clone())
            }
            _ => None,
        };
        self.engine.run.borrow().effects.iter().filter_map(cause).collect()
    }

    pub fn call(&mut self, op: u32, flags: u32, args: &[Arg<'_>]) -> Answer<Values> {
        let (mut words, mut free) = (Vec::new(), 8);
        for &arg in args {
            match arg {
                Word(word) => words.push(word),
                Bytes(bytes) => {
                    self.memory[free..][..bytes.len()].copy_from_slice(bytes);
                    words.extend([free as u64, bytes.len() as u64]);
                    free += bytes.len();
                }
            }
        }
        let mut call = Call::new(op, []).with(flags);
        call.args[..words.len()].copy_from_slice(&words);
        self.files.call(&call, &mut self.memory, &mut self.engine).result()
    }

    /// A call with words alone, and its first value.
    pub fn ask<const N: usize>(&mut self, op: u32, words: [u64; N]) -> Answer<u64> {
        Ok(self.call(op, 0, &words.map(Word))?[0])
    }

    /// A call on a place, and its first value.
    pub fn at(
        &mut self,
        op: u32,
        flags: u32,
        (from, path): (u64, &str),
        rest: &[Arg],
    ) -> Answer<u64> {
        Ok(self.call(op, flags, &[&[Word(from), Bytes(path.as_bytes())], rest].concat())?[0])
    }

    pub fn out(&self, len: u64) -> &[u8] {
        &self.memory[2 << 20..][..usize::try_from(len).unwrap()]
    }

    fn text(&self, len: u64) -> String {
        String::from_utf8_lossy(self.out(len)).into_owned()
    }

    /// Repeats `attempt` each time that the descriptor it was told to wait on is ready.
    pub fn patiently<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Answer<T>) -> Answer<T> {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            match attempt(self) {
                Err(Error::WOULD_BLOCK) => assert!(Instant::now() < deadline),
                answer => return answer,
            }
            let (fd, events) = self.engine.watched.take().expect("a wake-up");
            let mut fds = [PollFd::new(&fd, PollFlags::from_bits_retain(events))];
            rustix::event::poll(&mut fds, Some(&Timespec { tv_sec: 60, tv_nsec: 0 })).unwrap();
        }
    }

    pub fn open_at(&mut self, from: u64, path: &str, flags: c_int) -> Answer<u64> {
        self.at(file::OPEN, 0, (from, path), &[Word(word(flags)), Word(0o644)])
    }

    pub fn open(&mut self, path: &str, flags: c_int) -> Answer<u64> {
        self.open_at(ROOT, path, flags)
    }

    pub fn close(&mut self, handle: u64) {
        self.ask(file::CLOSE, [handle]).unwrap();
    }

    pub fn read(&mut self, handle: u64, len: u64) -> Answer<String> {
        let count = self.ask(file::READ, [handle, OUT, len, CURRENT])?;
        Ok(self.text(count))
    }

    pub fn write(&mut self, handle: u64, text: &str) -> Answer<u64> {
        Ok(self.call(file::WRITE, 0, &[Word(handle), Bytes(text.as_bytes()), Word(CURRENT)])?[0])
    }

    pub fn poll(&mut self, handle: u64, events: c_short) -> c_short {
        self.files.poll(handle, events.cast_unsigned(), &mut self.engine).cast_signed()
    }

    fn with_open<T>(
        &mut self,
        path: &str,
        flags: c_int,
        act: impl FnOnce(&mut Self, u64) -> Answer<T>,
    ) -> Answer<T> {
        let handle = self.open(path, flags)?;
        let answer = act(self, handle);
        self.close(handle);
        answer
    }

    pub fn cat(&mut self, path: &str) -> Answer<String> {
        self.with_open(path, O_RDONLY, |task, handle| task.read(handle, 1 << 20))
    }

    pub fn save(&mut self, path: &str, text: &str) -> Answer<()> {
        let flags = O_WRONLY | O_CREAT | O_TRUNC;
        self.with_open(path, flags, |task, handle| task.write(handle, text)).map(drop)
    }

    /// Does not follow a last symlink.
    pub fn stat_at(&mut self, from: u64, path: &str) -> Answer<Stat> {
        self.at(file::STAT, file::NO_FOLLOW, (from, path), &[Word(OUT)])?;
        Ok(Stat::read_from_bytes(self.out(size_of::<Stat>() as u64)).unwrap())
    }

    pub fn stat(&mut self, path: &str) -> Answer<Stat> {
        self.stat_at(ROOT, path)
    }

    /// The names from one call.
    pub fn list(&mut self, handle: u64, room: u64) -> Answer<Vec<String>> {
        let count = self.ask(file::LIST, [handle, OUT, room])?;
        let (mut rest, mut names) = (self.out(count), Vec::new());
        while !rest.is_empty() {
            let name = std::ffi::CStr::from_bytes_until_nul(&rest[19..]).unwrap();
            names.push(name.to_string_lossy().into_owned());
            rest = &rest[u16::from_le_bytes([rest[16], rest[17]]).into()..];
        }
        Ok(names)
    }

    /// The names in a folder, without `.` and `..`.
    pub fn ls(&mut self, path: &str) -> Answer<String> {
        let names = self.with_open(path, O_DIRECTORY, |task, handle| task.list(handle, 1 << 20))?;
        Ok(names[2..].join(" "))
    }

    pub fn path(&mut self, handle: u64) -> Answer<String> {
        let count = self.ask(file::PATH, [handle, OUT, 4096])?;
        Ok(self.text(count))
    }

    pub fn make(&mut self, path: &str, mode: u32, target: &str) -> Answer<()> {
        let rest = [Word(mode.into()), Bytes(target.as_bytes())];
        self.at(file::CREATE, 0, (ROOT, path), &rest).map(drop)
    }

    pub fn mkdir(&mut self, path: &str) -> Answer<()> {
        self.make(path, S_IFDIR | 0o755, "")
    }

    pub fn remove(&mut self, path: &str, flags: u32) -> Answer<()> {
        self.at(file::REMOVE, flags, (ROOT, path), &[]).map(drop)
    }

    pub fn rename(&mut self, from: &str, to: &str, how: u32) -> Answer<()> {
        let rest = [Word(ROOT), Bytes(to.as_bytes()), Word(how.into())];
        self.at(file::RENAME, 0, (ROOT, from), &rest).map(drop)
    }

    pub fn link(&mut self, from: &str, to: &str) -> Answer<()> {
        let rest = [Word(ROOT), Bytes(to.as_bytes())];
        self.at(file::LINK, file::NO_FOLLOW, (ROOT, from), &rest).map(drop)
    }

    pub fn set(&mut self, path: &str, what: u64, values: &[u64]) -> Answer<()> {
        let rest: Vec<_> = [what].iter().chain(values).copied().map(Word).collect();
        self.at(file::SET, 0, (ROOT, path), &rest).map(drop)
    }
}

/// A folder on the host.
pub struct Folder(tempfile::TempDir);

impl Folder {
    /// Has these files, each holding its own name. One that ends in a slash is a folder.
    pub fn with(names: &[&str]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        for name in names {
            let (above, file) = name.rsplit_once('/').unwrap_or(("", name));
            std::fs::create_dir_all(folder.path(above)).unwrap();
            if !file.is_empty() {
                std::fs::write(folder.path(name), name).unwrap();
            }
        }
        folder
    }

    /// An empty one on a `tmpfs`.
    pub fn in_memory() -> Self {
        Self(tempfile::tempdir_in("/dev/shm").unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Mounts as on the command line, with sources in this folder.
    pub fn mounts(&self, specs: &[&str]) -> Vec<Mount> {
        specs.iter().map(|spec| self.path(spec).to_str().unwrap().parse().unwrap()).collect()
    }

    pub fn config(&self, specs: &[&str]) -> Config {
        Config { mounts: self.mounts(specs), ..Config::default() }
    }

    pub fn task(&self, specs: &[&str]) -> Task {
        Task::new(self.config(specs))
    }
}
