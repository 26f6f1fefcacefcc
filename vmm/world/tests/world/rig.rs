//! A task without a guest, and a guard without a monitor.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use libc::*;
use rustix::event::{PollFd, PollFlags, Timespec};
pub use seif_abi::Error;
use seif_abi::file::{self, CURRENT, MAX_TRANSFER, ROOT, Stat};
use seif_abi::{Call, Values};
use seif_label::Label;
use seif_world::{Config, Files, Guard, Mount, Resource, World};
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

/// What all tasks of a test have in common.
#[derive(Default)]
pub struct Books {
    /// Bytes of `/tmp` by label.
    pub disk: BTreeMap<Label, u64>,
    pub shared_descriptors: BTreeMap<Label, u64>,
    pub woken: Vec<u64>,
}

pub struct Monitor {
    pub label: Label,
    pub clearance: Label,
    pub id: u32,
    pub disk_limit: u64,
    pub descriptor_limit: u64,
    pub descriptors: u64,
    pub memory_limit: u64,
    pub memory: u64,
    pub is_evicted: bool,
    /// The causes of its rises and denials.
    pub causes: Vec<String>,
    pub books: Rc<RefCell<Books>>,
    watched: Option<(OwnedFd, u16)>,
}

impl Guard for Monitor {
    fn may_read(&mut self, label: &Label, cause: Arguments<'_>) -> Answer<()> {
        if !self.can_read(label) {
            self.causes.push(cause.to_string());
            let raised = self.label.join(label).unwrap();
            self.label =
                Some(raised).filter(|l| l.flows_to(&self.clearance)).ok_or(Error::DENIED)?;
        }
        Ok(())
    }

    fn may_write(&mut self, label: &Label, cause: Arguments<'_>) -> Answer<()> {
        if self.can_write(label) {
            return Ok(());
        }
        self.causes.push(cause.to_string());
        Err(Error::DENIED)
    }

    fn may_modify(&mut self, label: &Label, cause: Arguments<'_>) -> Answer<()> {
        self.may_write(label, cause)?;
        self.may_read(label, cause)
    }

    fn can_read(&self, label: &Label) -> bool {
        label.flows_to(&self.label)
    }

    fn can_write(&self, label: &Label) -> bool {
        self.label.flows_to(label)
    }

    fn label(&self) -> Label {
        self.label.clone()
    }

    fn charge(&mut self, resource: Resource, amount: u64) -> bool {
        let mut books = self.books.borrow_mut();
        let (held, limit) = match resource {
            Resource::Disk => (books.disk.entry(self.label.clone()).or_default(), self.disk_limit),
            Resource::Descriptors => (&mut self.descriptors, self.descriptor_limit),
            Resource::SharedDescriptors => (
                books.shared_descriptors.entry(self.label.clone()).or_default(),
                self.descriptor_limit,
            ),
            Resource::Memory => (&mut self.memory, self.memory_limit),
        };
        let fits = held.saturating_add(amount) <= limit;
        *held += if fits { amount } else { 0 };
        fits
    }

    /// Panics if more comes back than was charged.
    fn refund(&mut self, resource: Resource, amount: u64) {
        match resource {
            Resource::Disk => *self.books.borrow_mut().disk.get_mut(&self.label).unwrap() -= amount,
            Resource::Descriptors => self.descriptors -= amount,
            Resource::SharedDescriptors => {
                *self.books.borrow_mut().shared_descriptors.get_mut(&self.label).unwrap() -= amount
            }
            Resource::Memory => self.memory -= amount,
        }
    }

    fn evict(&mut self) {
        self.is_evicted = true;
    }

    fn wake_on(&mut self, fd: BorrowedFd<'_>, events: u16) {
        self.watched = Some((fd.try_clone_to_owned().unwrap(), events));
    }

    fn wake(&mut self, task: u64) {
        self.books.borrow_mut().woken.push(task);
    }

    fn task(&self) -> u64 {
        self.id.into()
    }

    fn pid(&self) -> u32 {
        self.id
    }

    fn now(&self) -> Duration {
        Duration::from_secs(1000)
    }
}

pub struct Task {
    pub files: Files,
    pub guard: Monitor,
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
        Self::with(World::new(config).unwrap().task(), Label::public(), Rc::default())
    }

    /// The first tasks of one run.
    pub fn together<const N: usize>(configs: [Config; N]) -> [Self; N] {
        let (worlds, books) = (World::together(configs).unwrap(), Rc::default());
        std::array::from_fn(|at| Self::with(worlds[at].task(), Label::public(), Rc::clone(&books)))
    }

    fn with(files: Files, label: Label, books: Rc<RefCell<Books>>) -> Self {
        static IDS: AtomicU32 = AtomicU32::new(2);
        let guard = Monitor {
            label,
            clearance: Label::top(),
            id: IDS.fetch_add(1, Ordering::Relaxed),
            disk_limit: 8 << 20,
            descriptor_limit: 100,
            descriptors: 0,
            memory_limit: 8 << 20,
            memory: 0,
            is_evicted: false,
            causes: Vec::new(),
            books,
            watched: None,
        };
        Self { files, guard, memory: vec![0; (2 << 20) + MAX_TRANSFER] }
    }

    pub fn child(&self, files: Files) -> Self {
        let mut child = Self::with(files, self.guard.label.clone(), self.guard.books.clone());
        child.files.rose(&mut child.guard);
        child
    }

    pub fn fork(&mut self) -> Self {
        self.files.rose(&mut self.guard);
        self.child(self.files.fork())
    }

    pub fn rise(&mut self, to: &str) {
        self.guard.label = label(to);
        self.files.rose(&mut self.guard);
    }

    pub fn fork_at(&mut self, label: &str) -> Self {
        let mut child = self.fork();
        child.rise(label);
        child
    }

    pub fn end(&mut self) {
        self.files.release(&mut self.guard);
        assert_eq!((self.guard.descriptors, self.guard.memory), (0, 0));
    }

    pub fn label(&self) -> String {
        self.guard.label.to_string()
    }

    pub fn disk(&self) -> u64 {
        self.guard.books.borrow().disk.get(&self.guard.label).copied().unwrap_or(0)
    }

    pub fn was_woken(&self) -> bool {
        self.guard.books.borrow().woken.contains(&self.guard.task())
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
        self.files.call(&call, &mut self.memory, &mut self.guard).result()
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
            let (fd, events) = self.guard.watched.take().expect("a wake-up");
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
        self.files.poll(handle, events.cast_unsigned(), &mut self.guard).cast_signed()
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
