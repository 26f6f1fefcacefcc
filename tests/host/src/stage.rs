//! What a seed makes of a run: its folders, streams, tasks, labels and limits.

use std::cell::LazyCell;
use std::fs::{self, File, FileTimes, Permissions};
use std::io::Read;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use seif_abi::boot::option;
use seif_engine::{Limits, Plan, TaskPlan};
use seif_label::Label;
use seif_monitor::{Rise, Scheduler};
use seif_world::{Config, Endpoint, Mount, World, WorldError};
use tempfile::TempDir;

use crate::calls::Focus;
use crate::driver::Sight;
use crate::streams::{Streams, Wiring};

thread_local! {
    /// The one endpoint. It takes its connections after each run.
    static SERVER: LazyCell<TcpListener> = LazyCell::new(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        server.set_nonblocking(true).unwrap();
        server
    });
}

pub fn port() -> u16 {
    SERVER.with(|server| server.local_addr().unwrap().port())
}

/// All that the runs with both secrets have in common.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// The rest follows from it.
    pub seed: u64,
    /// Who orders the calls.
    pub scheduler: Scheduler,
    rise: Rise,
    pub(crate) focus: Focus,
    /// The label of the first tasks.
    start: &'static str,
    /// Who looks on.
    pub observer: &'static str,
    /// The first tasks' privilege, which releases nothing that the observer cannot see anyway.
    pub privilege: &'static str,
    wiring: Wiring,
    /// Which of the standard streams are Alice's.
    secret_streams: [bool; 3],
    is_tight: bool,
    has_template: bool,
}

impl Case {
    /// The case for a seed.
    pub fn new(scheduler: Scheduler, seed: u64) -> Self {
        use Wiring::*;
        let mut rng = Rng::with_seed(seed);
        let (start, observer, privilege) = [
            ("public", "public", "true"),
            ("public", "public", "true"),
            ("public", "public", "true"),
            ("public", "alice", "true"),
            ("public", "alice & carol", "carol"),
            ("true %% bob", "true %% bob", "true"),
            ("true %% bob", "bob", "true"),
        ][rng.usize(..7)];
        let case = Self {
            seed,
            focus: Focus::of(seed),
            scheduler,
            rise: Rise::Alone,
            start,
            observer,
            privilege,
            wiring: [
                PipeAndPipes,
                PipeAndPipes,
                PipeAndPipes,
                FileAndPipes,
                Terminal,
                Terminal,
                Loop,
            ][rng.usize(..7)],
            secret_streams: [rng.u8(..8) == 0, rng.u8(..3) == 0, rng.u8(..3) == 0],
            // A crowd must fill its pool.
            is_tight: rng.bool() || seed % 16 == 6,
            has_template: rng.u8(..4) == 0,
        };
        if !matches!(case.focus, Focus::Stdin | Focus::Streams) {
            return case;
        }
        // Each wiring takes its turn, with one output that is secret.
        let wiring = [PipeAndPipes, Terminal, Loop][(seed % Focus::CYCLE / 3) as usize];
        let is_second = !matches!(wiring, Loop) && rng.bool();
        Self { wiring, secret_streams: [false, !is_second, is_second], ..case }
    }

    /// The same with programs that keep to sockets, and to what goes through them.
    #[must_use]
    pub fn with_sockets(self) -> Self {
        Self { focus: Focus::Sockets, ..self }
    }

    /// The same with process trees that rise together.
    #[must_use]
    pub fn together(self) -> Self {
        Self { rise: Rise::Together, ..self }
    }
}

/// The folders of a case.
pub struct Stage {
    pub case: Case,
    pub start: Label,
    pub observer: Label,
    root: TempDir,
}

pub fn label(text: &str) -> Label {
    text.parse().unwrap()
}

impl Stage {
    pub fn new(case: Case) -> Self {
        let root = TempDir::with_prefix("seif-host-").unwrap();
        let stage = Self { case, start: label(case.start), observer: label(case.observer), root };
        for mount in stage.mounts() {
            fs::create_dir_all(mount.source).unwrap();
        }
        fs::create_dir(stage.path("outside")).unwrap();
        for name in ["a", "b", "c", "inner"] {
            fs::write(stage.path("fixed").join(name), name).unwrap();
        }
        stage
    }

    /// Puts the writable folders as they are before the first run.
    pub fn reset(&self, secret: u64) {
        for Mount { source, label, .. } in self.mounts().into_iter().filter(|mount| mount.writable)
        {
            for path in entries(&source) {
                fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
            }
            fs::set_permissions(&source, Permissions::from_mode(0o755)).unwrap();
            let times = FileTimes::new().set_accessed(SystemTime::now());
            File::open(&source).unwrap().set_times(times).unwrap();
            let secret = self.secret_at(&label, secret);
            for name in ["a", "b"].into_iter().take(1 + usize::from(secret == 2)) {
                fs::write(source.join(name), format!("text {secret}")).unwrap();
            }
        }
        fs::write(self.path("outside/a"), format!("text {}", secret << 3)).unwrap();
    }

    pub fn streams(&self, secret: u64) -> Streams {
        let labels = [0, 1, 2].map(|at| self.stream_label(at));
        let text = format!("one\ntwo {}\nthree\nrest", self.secret_at(&labels[0], secret));
        Streams::new(self.case.wiring, labels, text.as_bytes())
    }

    pub fn stream_label(&self, index: usize) -> Label {
        if self.case.secret_streams[index] { label("alice") } else { self.start.clone() }
    }

    /// The secret, or zero at a label that the observer may see.
    pub fn secret_at(&self, label: &Label, secret: u64) -> u64 {
        if label.flows_to(&self.observer) { 0 } else { secret }
    }

    /// Two tasks with a pipe between them, one of Alice's, and maybe a template.
    pub fn plan(&self, round: u64, streams: &Streams) -> Result<Plan, WorldError> {
        let Case { seed, scheduler, is_tight, has_template, .. } = self.case;
        let mut labels = vec![self.start.clone(), self.start.clone(), label("alice")];
        labels.extend(has_template.then(|| self.start.clone()));
        let mut mounts = self.mounts();
        if round > 0 {
            // The operator mounts a part of what the first run may have written.
            let source = self.path("low/inner");
            _ = fs::create_dir(&source);
            mounts.push(Mount::read_only(source, "/inner", self.start.clone()));
        }
        let world = |label: &Label| Config {
            mounts: mounts.clone(),
            label: label.clone(),
            disk: is_tight.then_some(100_000),
            no_system: self.case.focus != Focus::Caches,
            endpoints: vec![Endpoint::new("127.0.0.1", port(), self.start.clone())],
            stdio: streams.for_a_task(),
            key: [seed, round],
            ..Config::default()
        };
        let worlds = World::together(labels.iter().map(world))?;
        let task = |(index, (label, world)): (usize, (Label, World))| TaskPlan {
            name: None,
            boot: seif_abi::boot::Boot::default(),
            label,
            clearance: if index < 2 && seed % 4 == 0 {
                self.observer.clone()
            } else {
                Label::top()
            },
            privilege: self.case.privilege.parse().unwrap(),
            world,
            pipes: [
                (index == 1).then_some(0),
                (index == 0).then_some(0),
                (index == 2).then_some(1),
            ],
            limits: Limits {
                timeout: (index == 0 && seed % 2 == 0).then_some(Duration::from_millis(300)),
                ..Limits::default()
            },
            is_template: index == 3,
            is_session: false,
        };
        Ok(Plan {
            tasks: labels.into_iter().zip(worlds).enumerate().map(task).collect(),
            pipes: vec![self.start.clone(), label("alice")],
            hosts: has_template.then(|| "host".to_owned()).into_iter().collect(),
            limits: Limits {
                timeout: Some(Duration::from_millis(600)),
                cpu_time: is_tight.then_some(Duration::from_millis(60)),
                memory: Some(if is_tight { 16 << 20 } else { 1 << 30 }),
                max_tasks: Some(if is_tight { 36 } else { 90 }),
            },
            monitor: seif_monitor::Config {
                key: (seed << 1 | round).into(),
                scheduler,
                rise: self.case.rise,
                stdio: self.start.clone(),
                kill_on_violation: seed % 16 == 1,
                ..seif_monitor::Config::default()
            },
            options: if scheduler == Scheduler::Lockstep { 0 } else { option::SHARE_MEMORY },
            cpus: if self.case.scheduler == Scheduler::RoundRobin { 3 } else { 1 },
            polling: false,
            descriptors: (if has_template { 4000 } else { 600 }, 0),
            parallelism: 1,
        })
    }

    /// What a run has left in the folders and at the endpoint, as far as the observer may see it.
    pub fn aftermath(&self) -> Vec<Sight> {
        let mut sights = Vec::new();
        for mount in self.mounts().iter().filter(|mount| mount.writable) {
            let mut found = Vec::new();
            describe(&mount.source, &mut found);
            sights.extend(found.into_iter().filter(|_| mount.label.flows_to(&self.observer)));
        }
        while let Ok((mut connection, _)) = SERVER.with(|server| server.accept()) {
            let mut bytes = Vec::new();
            connection.read_to_end(&mut bytes).unwrap();
            sights.push(Sight::Written(bytes));
        }
        sights
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn mounts(&self) -> Vec<Mount> {
        vec![
            Mount::writable(self.path("low"), "/low", self.start.clone()),
            Mount::writable(self.path("alice"), "/alice", label("alice")),
            Mount::writable(self.path("bob"), "/bob", label("bob")),
            Mount::read_only(self.path("fixed"), "/fixed", self.start.clone()),
        ]
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

/// It leaves each file one name: one that a run finds with several gets a random inode number.
fn describe(folder: &Path, into: &mut Vec<Sight>) {
    for path in entries(folder) {
        let facts = fs::symlink_metadata(&path).unwrap();
        let bytes = if facts.is_file() { fs::read(&path).unwrap() } else { Vec::new() };
        into.push(Sight::File { path: path.clone(), mode: facts.mode(), bytes });
        if facts.is_dir() {
            describe(&path, into);
        } else if facts.nlink() > 1 {
            fs::remove_file(path).unwrap();
        }
    }
}
