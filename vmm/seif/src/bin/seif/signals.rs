//! Ends the run on Ctrl-C, SIGTERM or a hang-up. No handler is installed: the signals are blocked,
//! and one thread waits for them.

use std::mem::MaybeUninit;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, ptr, thread};

use libc::{c_int, sigset_t};
use seif::KillHandle;

const ENDING: [c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];
/// How long the report and the trace may take after a signal. Their reader may never read.
const GRACE: Duration = Duration::from_secs(10);

pub struct Signals {
    blocked: sigset_t,
    caught: Arc<OnceLock<c_int>>,
}

impl Signals {
    /// Blocks the signals in this thread and all that it starts. One that the caller of `seif`
    /// chose to ignore, as `nohup` does, stays ignored.
    pub fn block() -> Self {
        let blocked = set_of(ENDING.into_iter().filter(|&signal| !is_ignored(signal)));
        mask(libc::SIG_BLOCK, &blocked);
        Self { blocked, caught: Arc::default() }
    }

    /// The first signal kills the run. A second ends the process at once, and so does [`GRACE`].
    pub fn watch(&self, run: KillHandle) -> io::Result<()> {
        let (blocked, caught) = (self.blocked, Arc::clone(&self.caught));
        let watcher = move || {
            let signal = *caught.get_or_init(|| wait(&blocked));
            let own = run.clone();
            let ender = thread::Builder::new().name("ender".into()).spawn(move || {
                own.kill();
                thread::sleep(GRACE);
                die_of(signal);
            });
            if ender.is_err() {
                run.kill();
            }
            die_of(wait(&blocked));
        };
        thread::Builder::new().name("signals".into()).spawn(watcher).map(drop)
    }

    /// If a signal ended the run, dies of it, so that a calling shell stops too.
    pub fn pass_on(&self) {
        if let Some(&signal) = self.caught.get() {
            die_of(signal);
        }
    }
}

fn set_of(signals: impl IntoIterator<Item = c_int>) -> sigset_t {
    let mut set = MaybeUninit::zeroed();
    // SAFETY: both calls write only to the set, which the first one initialises.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in signals {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        set.assume_init()
    }
}

fn is_ignored(signal: c_int) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: a null new action changes nothing, and all zeros is a valid `sigaction`.
    unsafe {
        libc::sigaction(signal, ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

fn mask(how: c_int, set: &sigset_t) {
    // SAFETY: the set is initialised, and the old mask is not asked for.
    unsafe { libc::pthread_sigmask(how, set, ptr::null_mut()) };
}

fn wait(set: &sigset_t) -> c_int {
    let mut signal = libc::SIGTERM;
    // SAFETY: both pointers are valid for the call.
    unsafe { libc::sigwait(set, &raw mut signal) };
    signal
}

fn die_of(signal: c_int) {
    mask(libc::SIG_UNBLOCK, &set_of([signal]));
    // SAFETY: the signal has its default action, which ends the process and runs none of our code.
    unsafe { libc::raise(signal) };
}
