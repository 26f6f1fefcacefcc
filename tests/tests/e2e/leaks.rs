//! The leak suite. Each program of `tests/src/bin/leak` runs with two secrets, and all that is
//! public must come out the same. As a control it runs again with the channel open, and then what the
//! observer gets through that channel must differ. Most are opened by labeling the secret public.
//! Those that carry nothing even then are opened in a weakened Seif.

use std::collections::BTreeMap;
use std::fs::{self, File, FileTimes};
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use seif_abi::layout::{HEAP, SHARED_PAGE};
use seif_tests::{Cmd, Output, Program, Scratch, cargo_bin, cargo_example, host, run};

/// All that a public observer gets from a run.
#[derive(Debug, PartialEq)]
struct Public {
    status: i32,
    stdout: String,
    stderr: String,
    files: BTreeMap<String, String>,
}

/// The mounts of one run.
struct Stage {
    dir: Scratch,
    secret: &'static str,
}

impl Stage {
    fn new(secret: &'static str) -> Self {
        let dir = Scratch::new();
        dir.write("secret/bit", secret);
        dir.write("secret/done", "-");
        for name in 0..64 {
            File::create(dir.write(&format!("large/{name}"), ""))
                .unwrap()
                .set_len(64 << 20)
                .unwrap();
        }
        let file = File::open(dir.write("public/file", "public text")).unwrap();
        file.set_times(FileTimes::new().set_accessed(UNIX_EPOCH).set_modified(UNIX_EPOCH)).unwrap();
        Self { dir, secret }
    }

    fn mounts(&self, label: &str) -> [String; 3] {
        let secret = self.dir.mount("secret", &format!("/secret:rw:{label}"));
        [secret, self.dir.mount("public", "/public:rw"), self.dir.mount("large", "/large")]
    }

    fn run(&self, label: &str) -> Cmd {
        run(["--seed", "1"]).args(self.mounts(label).iter().flat_map(|mount| ["--mount", mount]))
    }

    /// Runs a command, and tells its observer when its spy is done.
    #[track_caller]
    fn play(&self, command: Cmd) -> Public {
        let mut running = command.stdin("untouched\n").spawn();
        running.wait_for_state("the spy to get the secret and act", || self.spy_is_done());
        self.dir.write("public/go", "");
        self.public(running.finish())
    }

    fn spy_is_done(&self) -> bool {
        self.dir.read("secret/done") == self.secret
    }

    fn public(&self, output: Output) -> Public {
        let describe = |entry: fs::DirEntry| {
            let m = entry.metadata().unwrap();
            let facts = (m.mode(), m.nlink(), m.atime() == 0, m.mtime() == 0);
            (
                entry.file_name().display().to_string(),
                format!("{facts:?} {:?}", fs::read(entry.path())),
            )
        };
        let files =
            fs::read_dir(self.dir.path("public")).unwrap().flatten().map(describe).collect();
        Public { status: output.status, stdout: output.text(), stderr: output.errors(), files }
    }
}

struct Channel {
    name: &'static str,
    options: &'static [&'static str],
    /// What opens it, of `tests/weakened/weakenings.rs`, unless a public secret does.
    weakening: Option<&'static str>,
    /// A command that `seif` runs under.
    wrapper: &'static [&'static str],
}

impl Channel {
    const fn new(name: &'static str, options: &'static [&'static str]) -> Self {
        Self { name, options, weakening: None, wrapper: &[] }
    }

    fn program(&self, label: &str, scheduler: &str) -> [String; 5] {
        ["--", &cargo_bin("seif-tests", "leak"), self.name, label, scheduler].map(String::from)
    }

    fn observe(&self, scheduler: &str, label: &str, secret: &'static str) -> Public {
        let stage = Stage::new(secret);
        let command = stage.run(label).args(self.options).args(["--scheduler", scheduler]);
        let command = command.args(self.program(label, scheduler));
        stage.play(if self.wrapper.is_empty() { command } else { command.under(self.wrapper) })
    }

    fn observe_open(&self, scheduler: &str, secret: &'static str) -> Public {
        let Some(weakening) = self.weakening else {
            return self.observe(scheduler, "public", secret);
        };
        let (stage, seif) = (Stage::new(secret), cargo_example("seif-weakened", "weakened_seif"));
        let command = host([&seif, weakening]).args(stage.mounts("alice"));
        stage.play(command.args(self.program("alice", "rr")))
    }

    fn is_closed(&self, scheduler: &str) {
        let [zero, one] = ["0", "1"].map(|secret| self.observe(scheduler, "alice", secret));
        assert!(zero == one, "{} leaks under {scheduler}:\n{zero:#?}\n{one:#?}", self.name);
        assert!(!zero.stderr.contains("panicked"), "the observer broke: {zero:#?}");
    }

    fn can_be_opened(&self, scheduler: &str) {
        let [mut zero, mut one] = ["0", "1"].map(|secret| self.observe_open(scheduler, secret));
        let has_observer = !zero.stdout.is_empty();
        for seen in [&mut zero, &mut one] {
            assert!(!seen.stderr.contains("panicked"), "the control broke: {seen:#?}");
            // What Seif says counts only where it is the channel.
            seen.stderr.retain(|_| !has_observer);
        }
        assert!(zero != one, "the control of {} carries nothing:\n{zero:#?}", self.name);
    }
}

macro_rules! channels {
    ($($name:ident $([$($option:literal),*])? $(if $weakening:literal)?,)*) => {$(
        mod $name {
            use super::Channel;

            const CHANNEL: Channel = Channel {
                $(weakening: Some($weakening),)?
                ..Channel::new(stringify!($name), &[$($($option),*)?])
            };

            #[test]
            fn is_closed() {
                CHANNEL.is_closed("rr");
            }

            #[test]
            fn heavy_is_closed_under_seq() {
                CHANNEL.is_closed("seq");
            }

            #[test]
            fn heavy_is_closed_under_lockstep() {
                CHANNEL.is_closed("lockstep");
            }

            #[test]
            fn heavy_control() {
                CHANNEL.can_be_opened("rr");
            }
        }
    )*};
}

channels! {
    // Ids.
    ids if "ids come from a global counter",
    // Sending to a finished or unknown task.
    finished_receiver if "sending to a finished task fails",
    probe_by_pid,
    // A full queue.
    full_queue,
    lossy_queue if "a lossy send tells of a loss",
    queue_of_the_finished,
    // Hidden messages.
    hidden_messages,
    hidden_backlog,
    raw_wake_up,
    // Limits.
    memory_pool,
    memory_returned,
    task_pool,
    handle_pool,
    disk_pool,
    disk_returned,
    pipe_pool,
    // Waiting for a task.
    waiting,
    waiting_below_the_result,
    // Kill, signals, locks and freeing.
    kill,
    signal,
    uncatchable_signal,
    take_lock,
    release_lock,
    destroy,
    freed_object,
    write_reference,
    // Forks, pipes and offsets.
    fork_status,
    pipe_write,
    pipe_drain,
    pipe_size,
    socket_shutdown,
    fifo,
    shared_offset,
    stdin_offset,
    shared_memory,
    // A risen task closing or exiting.
    close_writer,
    close_reader,
    risen_parent,
    process_title,
    // Shared memory.
    tmp_segment,
    mount_segment,
    queues_and_semaphores,
    futex_queue if "a task above a mount joins its futex queues",
    write_from_a_shared_page ["--rise", "together"],
    // Sockets, and descriptors that pass.
    port_in_use,
    datagram,
    accepted_connection,
    pipe_in_flight ["--rise", "together"],
    lock_in_flight ["--rise", "together"],
    lock_from_another_tmp ["--rise", "together", "--priv", "alice"],
    file_in_flight ["--rise", "together"],
    file_from_the_privileged ["--priv", "alice"],
    busy_ring,
    status_flags,
    event_counter,
    // A tree that rises together.
    tree_output ["--rise", "together"],
    tree_pipe ["--rise", "together"],
    tree_close ["--rise", "together"],
    tree_lock ["--rise", "together"],
    tree_tmp ["--rise", "together"],
    tree_signal ["--rise", "together"],
    tree_pid ["--rise", "together"],
    // Names, sizes and times.
    public_files,
    mount_point,
    missing_name,
    missing_name_above_clearance,
    access_time,
    tmp_after_a_rise,
    shared_files,
    folder_events,
    // Statuses and Seif's own messages.
    exit_status,
    crash,
    out_of_memory ["--memory", "64M"],
    stuck,
    denial ["--on-violation", "kill"],
    second_rise,
    unimplemented_syscall if "the user is told of any task's unimplemented syscall",
    failed_exec,
    crash_of_a_child,
    child_out_of_memory,
    // Labels and privileges.
    label_of_a_task,
    label_of_an_object,
    inherited_privilege,
    mapping_of_a_clone ["--priv", "alice"],
    discarded_page ["--priv", "alice"],
    grown_mapping ["--priv", "alice"],
    mapping_after_lowering ["--priv", "alice"],
    tree_mapping_after_lowering ["--priv", "alice", "--rise", "together"],
    // Going round the runtime.
    raw_writes,
    raw_last_words,
    forged_page,
}

mod heavy {
    use super::Channel;

    fn check(channel: Channel) {
        channel.is_closed("rr");
        channel.can_be_opened("rr");
    }

    #[test]
    fn cpu_pool() {
        check(Channel::new("cpu_pool", &[]));
    }

    #[test]
    fn host_descriptors() {
        let wrapper = &["prlimit", "--nofile=512"];
        check(Channel { wrapper, ..Channel::new("host_descriptors", &[]) });
    }

    /// The limit is the channel, so it is real time. It must be ample for the spy to start.
    fn check_at_the_limit(name: &'static str) {
        let channel = Channel::new(name, &["--timeout", "3"]);
        std::thread::scope(|scope| {
            scope.spawn(|| channel.is_closed("rr"));
            channel.can_be_opened("rr");
        });
    }

    #[test]
    fn time_limit() {
        check_at_the_limit("time_limit");
    }

    #[test]
    fn child_at_the_time_limit() {
        check_at_the_limit("child_at_the_time_limit");
    }

    /// A spy is done only once it has raced with the host. For that the host must poll, which it does
    /// under `rr` and on a core of its own.
    mod on_two_cores {
        use super::{Channel, check};

        #[test]
        fn changed_label() {
            check(Channel::new("changed_label", &[]));
        }

        #[test]
        fn changed_request() {
            check(Channel::new("changed_request", &[]));
        }
    }
}

#[test]
fn lockstep_closes_the_internal_timing_channel() {
    let channel = Channel::new("logical_time", &[]);
    channel.is_closed("lockstep");
    channel.can_be_opened("lockstep");
}

/// Runs a public script that writes `/public/seen`, with stdout as the secret.
fn seen_of_stdout(stdio_label: &str, script: &str, stdout: File) -> String {
    let stage = Stage::new("0");
    let command = stage.run("alice").args(["--stdio-label", stdio_label, "sh", "-c", script]);
    command.configure(|seif| seif.stdout(stdout)).output();
    stage.dir.read("public/seen")
}

#[test]
fn errors_from_stdout_do_not_reach_a_lower_task() {
    let script = "trap '' PIPE; echo one && echo two; echo $? >/public/seen";
    for (label, failure) in [("alice", "0\n"), ("public", "1\n")] {
        let closed = File::from(std::os::fd::OwnedFd::from(std::io::pipe().unwrap().1));
        assert_eq!(seen_of_stdout(label, script, File::create("/dev/null").unwrap()), "0\n");
        assert_eq!(seen_of_stdout(label, script, File::create("/dev/full").unwrap()), failure);
        assert_eq!(seen_of_stdout(label, script, closed), failure);
    }
}

#[test]
fn the_size_of_a_secret_stdin_does_not_reach_a_lower_task() {
    let observe = |label, secret: &str| {
        let stage = Stage::new("0");
        let stdin = File::open(stage.dir.write("stdin", secret)).unwrap();
        let script = "import fcntl, os, select, termios
print(os.fstat(0).st_size, flush=True)
print(select.select([0], [], [], 0), fcntl.ioctl(0, termios.FIONREAD, '0000'), flush=True)";
        let command = run(["--stdin-label", label, "python3", "-S", "-c", script]);
        let output = command.configure(|seif| seif.stdin(stdin)).output();
        (output.status, output.text(), output.errors())
    };
    assert_eq!(observe("alice", ""), observe("alice", "long"));
    assert_ne!(observe("public", ""), observe("public", "long"));
}

pub fn residue() -> String {
    let places = [format!("-DRUNTIME_HEAP={HEAP}ul"), format!("-DSHARED_PAGE={SHARED_PAGE}ul")];
    Program::file("residue.c").musl().flags(places).build()
}

#[test]
fn the_search_for_residue_finds_a_tasks_own_data() {
    let residue = residue();
    Stage::new("1").run("public").args([&residue, "both"]).exits(0).shows("holds 1").hides("clean");
}

#[test]
fn a_reused_vm_holds_nothing_of_the_last_task() {
    let (residue, leak) = (residue(), cargo_bin("seif-tests", "leak"));
    let stage = Stage::new("1");
    let folder = residue.strip_suffix("/residue").unwrap();
    let command = stage.run("alice").args(["--mount", &format!("{folder}:/programs")]);
    let seen = stage.play(command.args([&leak, "reused_vm", "alice"]));
    assert_eq!((seen.status, seen.stdout.matches("is clean").count()), (0, 7 * 4), "{seen:#?}");
    assert!(!seen.stdout.contains("holds"), "{seen:#?}");
}

/// Races between two vCPUs of one task, which only `rr` gives it.
mod races {
    macro_rules! races {
        ($($name:ident)*) => {$(
            #[test]
            fn $name() {
                let channel = super::Channel::new(stringify!($name), &["--cpus", "2"]);
                channel.is_closed("rr");
                channel.can_be_opened("rr");
            }
        )*};
    }

    races!(racing_file racing_pipe racing_socket racing_message racing_mapping racing_shared_file);
}
