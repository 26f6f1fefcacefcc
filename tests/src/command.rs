//! Runs commands under a guard that ends them if they hang.

use std::ffi::OsStr;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{env, fs, panic};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionbio};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, kill_process_group, pidfd_open};

use crate::{Output, Scratch, Value, emulated, json_lines, seif_path};

/// `seif ARGS`.
pub fn seif(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Cmd {
    host([seif_path()]).args(args)
}

/// `seif run ARGS`.
pub fn run(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Cmd {
    seif(["run"]).args(args)
}

/// A command on the host. Like every command here it gets an environment with nothing but the
/// system's `PATH` and a task's `LANG`, so that the developer's locale and tool shims change nothing.
pub fn host(argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Cmd {
    let mut argv = argv.into_iter();
    let mut command = Command::new(argv.next().expect("a command has a program"));
    command.args(argv).env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin");
    command.env("LANG", "C.UTF-8");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    heed_interrupts();
    Cmd { command, input: Vec::new(), patience: Duration::from_secs(120) }
}

/// A shell starts its background jobs with `SIGINT` and `SIGQUIT` ignored, `nohup` adds `SIGHUP`, and
/// every child would inherit that. One with a handler is back at its default after `exec`.
fn heed_interrupts() {
    extern "C" fn ignore(_: libc::c_int) {}
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
            // SAFETY: the handler does nothing, and the tests have no other for these signals.
            unsafe {
                if libc::signal(signal, libc::SIG_DFL) == libc::SIG_IGN {
                    libc::signal(signal, ignore as *const () as libc::sighandler_t);
                }
            }
        }
    });
}

/// Checks that a command gives the same stdout, stderr and status in Seif as on the host.
#[track_caller]
pub fn same_as_host(argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Output {
    host(argv).same_in_seif(&[])
}

/// A command that has not started.
#[derive(Debug)]
#[must_use]
pub struct Cmd {
    command: Command,
    input: Vec<u8>,
    patience: Duration,
}

impl Cmd {
    /// Adds arguments.
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    /// Sets a variable for the command itself, which for `seif` is not the task.
    pub fn env(mut self, key: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(key, value);
        self
    }

    /// Sets its working directory on the host.
    pub fn cwd(mut self, folder: &str) -> Self {
        self.command.current_dir(folder);
        self
    }

    /// Feeds its stdin, a pipe that is otherwise empty.
    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.input = bytes.into();
        self
    }

    /// How long it may take before it counts as hung; two minutes unless set, and five times as
    /// long in the QEMU lane.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Changes anything else, such as where stdout goes.
    pub fn configure(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    /// The same command behind a wrapper, as in `prlimit --nofile=20 seif ..`.
    pub fn under(self, wrapper: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.copied_onto(host(wrapper))
    }

    /// Starts it. Stdin stays open until [`Running::finish`].
    #[track_caller]
    pub fn spawn(mut self) -> Running {
        if env::var_os("SEIF_TESTS_COMPILE_ONLY").is_some() {
            panic::resume_unwind(Box::new("the test's programs are compiled"));
        }
        let words = [self.command.get_program()].into_iter().chain(self.command.get_args());
        let line = words.map(|word| format!("{word:?}")).collect::<Vec<_>>().join(" ");
        let child = self.command.spawn().unwrap_or_else(|e| panic!("cannot start {line}: {e}"));
        if let Some(stdin) = &child.stdin {
            ioctl_fionbio(stdin, true).expect("a pipe can be made non-blocking");
        }
        Running {
            exit: Some(pidfd_open(Pid::from_child(&child), PidfdFlags::empty()).expect("a pidfd")),
            child,
            input: self.input,
            deadline: Instant::now() + self.patience * if emulated() { 5 } else { 1 },
            seen: Output { command: line, ..Output::default() },
        }
    }

    /// Runs it to its end, whatever its status.
    #[track_caller]
    pub fn output(self) -> Output {
        self.spawn().finish()
    }

    /// Runs it and checks its status.
    #[track_caller]
    pub fn exits(self, status: i32) -> Output {
        self.output().exits(status)
    }

    /// Runs it and checks that it exits 0 with exactly this on stdout.
    #[track_caller]
    pub fn prints(self, stdout: impl AsRef<[u8]>) -> Output {
        self.exits(0).prints(stdout)
    }

    /// Runs a [`host`] command, then the same under `seif run OPTIONS` with the same stdin, and
    /// checks that stdout, stderr and status agree. Seif's own lines on stderr are left out.
    #[track_caller]
    pub fn same_in_seif(self, options: &[&str]) -> Output {
        let guest = self.copied_onto(run(options).args(["--"]));
        let (expected, output) = (self.output(), guest.output());
        output.check(output.program_stderr() == expected.program_stderr(), || {
            format!("another stderr, as on the host:\n{expected}")
        });
        output.exits(expected.status).prints(expected.stdout)
    }

    /// Runs a [`seif`] command with `--report`, and parses the report.
    #[track_caller]
    pub fn with_report(self) -> (Output, Value) {
        let (output, text) = self.with_file("--report");
        let report = serde_json::from_str(&text).unwrap_or_else(|e| panic!("{e} in {text}"));
        (output, report)
    }

    /// Runs a [`seif`] command with `--trace`, and parses the trace.
    #[track_caller]
    pub fn with_trace(self) -> (Output, Vec<Value>) {
        let (output, text) = self.with_file("--trace");
        (output, json_lines(&text))
    }

    #[track_caller]
    fn with_file(self, option: &str) -> (Output, String) {
        let scratch = Scratch::new();
        let file = scratch.path("file");
        let mut args = self.command.get_args();
        let subcommand = args.next().expect("a subcommand");
        let mut asked = host([self.command.get_program(), subcommand]).args([option, &file]);
        asked = self.settings_onto(asked.args(args));
        let output = asked.output();
        let text = fs::read_to_string(&file).unwrap_or_else(|e| panic!("{option}: {e}\n{output}"));
        (output, text)
    }

    fn copied_onto(&self, prefix: Self) -> Self {
        self.settings_onto(prefix.args([self.command.get_program()]).args(self.command.get_args()))
    }

    fn settings_onto(&self, mut other: Self) -> Self {
        other.command.envs(self.command.get_envs().filter_map(|(key, value)| Some((key, value?))));
        if let Some(folder) = self.command.get_current_dir() {
            other.command.current_dir(folder);
        }
        other.stdin(self.input.clone()).patience(self.patience)
    }
}

/// A command that has started. Dropping it kills its process group.
#[derive(Debug)]
pub struct Running {
    child: Child,
    /// Readable once the process has ended; `None` after that has been seen.
    exit: Option<OwnedFd>,
    input: Vec<u8>,
    deadline: Instant,
    seen: Output,
}

impl Running {
    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("the process is not reaped yet");
    }

    /// Queues bytes for its stdin. They are written during the next wait.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.input.extend_from_slice(bytes.as_ref());
    }

    /// Closes our end of its stdout.
    pub fn close_stdout(&mut self) {
        self.child.stdout = None;
    }

    /// Waits until its stdout so far contains `text`, and returns all of that.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        self.wait_until(text, |seen| seen.text().contains(text)).text()
    }

    /// Waits until its stderr so far contains `text`, and returns all of that.
    #[track_caller]
    pub fn wait_for_stderr(&mut self, text: &str) -> String {
        self.wait_until(text, |seen| seen.errors().contains(text)).errors()
    }

    /// Waits until something outside its output holds, such as a file being there.
    #[track_caller]
    pub fn wait_for_state(&mut self, what: &str, holds: impl Fn() -> bool) {
        while !holds() {
            self.seen.check(!self.ended(), || format!("{what} before the end"));
            self.pump_within(Duration::from_millis(10));
        }
    }

    /// Writes what is queued, closes stdin and waits for the end.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        while !self.input.is_empty() && self.child.stdin.is_some() && !self.ended() {
            self.pump();
        }
        self.child.stdin = None;
        self.wait()
    }

    /// Waits for the end with stdin still open.
    #[track_caller]
    pub fn wait(mut self) -> Output {
        while !self.ended() {
            self.pump();
        }
        let status = self.child.wait().expect("the child is ours");
        self.seen.signal = status.signal();
        self.seen.status = status.code().unwrap_or(128 + status.signal().unwrap_or(0));
        std::mem::take(&mut self.seen)
    }

    fn ended(&self) -> bool {
        self.exit.is_none() && self.child.stdout.is_none() && self.child.stderr.is_none()
    }

    #[track_caller]
    fn wait_until(&mut self, text: &str, found: impl Fn(&Output) -> bool) -> &Output {
        while !found(&self.seen) {
            self.seen.check(!self.ended(), || format!("{text:?} before the end"));
            self.pump();
        }
        &self.seen
    }

    #[track_caller]
    fn pump(&mut self) {
        self.pump_within(Duration::MAX);
    }

    /// Waits for something to happen on the pipes or to the process, and deals with it.
    #[track_caller]
    fn pump_within(&mut self, longest: Duration) {
        let left = self.deadline.saturating_duration_since(Instant::now());
        self.seen.check(!left.is_zero(), || "it not to hang".into());
        let Child { stdin, stdout, stderr, .. } = &mut self.child;
        let watched = [
            stdin.as_ref().filter(|_| !self.input.is_empty()).map(|f| (f.as_fd(), PollFlags::OUT)),
            stdout.as_ref().map(|f| (f.as_fd(), PollFlags::IN)),
            stderr.as_ref().map(|f| (f.as_fd(), PollFlags::IN)),
            self.exit.as_ref().map(|f| (f.as_fd(), PollFlags::IN)),
        ];
        let mut fds: Vec<_> =
            watched.iter().flatten().map(|&(fd, on)| PollFd::from_borrowed_fd(fd, on)).collect();
        match poll(&mut fds, Timespec::try_from(left.min(longest)).ok().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => panic!("poll: {error}"),
        }
        let mut results = fds.iter().map(|fd| !fd.revents().is_empty());
        let [writable, out, err, exited] = watched.map(|w| w.is_some() && results.next().unwrap());
        if writable {
            feed(stdin, &mut self.input);
        }
        if out {
            drain(stdout, &mut self.seen.stdout);
        }
        if err {
            drain(stderr, &mut self.seen.stderr);
        }
        if exited {
            self.exit = None;
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.exit.is_some() {
            // Not reaped yet, so the id is still ours. It may have ended meanwhile.
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
        let _ = self.child.wait();
    }
}

fn feed(pipe: &mut Option<impl Write>, input: &mut Vec<u8>) {
    match pipe.as_mut().map(|pipe| pipe.write(input)) {
        Some(Ok(count)) => drop(input.drain(..count)),
        Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
        _ => *pipe = None,
    }
}

fn drain(pipe: &mut Option<impl Read>, into: &mut Vec<u8>) {
    let mut buffer = vec![0; 1 << 16];
    match pipe.as_mut().map(|pipe| pipe.read(&mut buffer)) {
        Some(Ok(count @ 1..)) => into.extend_from_slice(&buffer[..count]),
        _ => *pipe = None,
    }
}
