//! The two parts that every channel is played by.

use std::fs::{self, File};
use std::io::{PipeWriter, Read, Write, pipe, stdin};
use std::time::Duration;

use seif_abi::ifc::{self, Budget, Sandbox};
use seif_abi::{Call, flag};

use crate::calls::{at, call, exit, make, park, sandbox, text};

/// The test makes this file once the spy is done.
pub const GO: &str = "/public/go";

/// The label of the secret: `alice`, or `public` in the control.
pub fn label() -> String {
    std::env::args().nth(2).expect("a label")
}

/// Reads the secret, and so rises to its label.
pub fn secret() -> bool {
    fs::read("/secret/bit").unwrap() == b"1"
}

/// Shows the test that the spy has acted. Overwriting a byte needs no budget.
pub fn done(secret: bool) {
    let mut file = File::options().write(true).open("/secret/done").unwrap();
    file.write_all(if secret { b"1" } else { b"0" }).unwrap();
}

/// Waits for the spy to be done, and prints what is left on stdin.
pub fn await_spy() {
    // Under `lockstep` a read that waits would stop the observer's clock, and so the spy.
    let mut pause = Duration::from_millis(2);
    while !fs::exists(GO).unwrap() {
        std::thread::sleep(pause);
        pause = (pause * 5 / 4).min(Duration::from_millis(50));
    }
    let mut line = String::new();
    stdin().read_line(&mut line).unwrap();
    print!("stdin: {line}");
}

/// Makes a task at the secret's label that is [`done`] when tasks with these results have ended,
/// and all that they held is free. It has CPU time of its own if `cpu` is not zero.
pub fn witness(tasks: &[u64], cpu: u64) {
    let (mut risen, rising) = pipe().unwrap();
    let options = Sandbox { budget: Budget { cpu, ..Budget::default() }, ..Sandbox::default() };
    let watch = move || {
        rustix::process::setpgid(None, None).unwrap();
        let label = label();
        call(ifc::SET_LABEL, [at(&*label), label.len() as u64]).unwrap();
        drop(rising);
        for &task in tasks {
            make(Call::new(ifc::UNLABEL, [task]).with(flag::WAIT)).unwrap();
        }
        done(true);
        park()
    };
    sandbox(&options, watch).unwrap();
    risen.read_to_end(&mut Vec::new()).unwrap();
}

/// A clone that has not yet read the secret.
pub struct Spy {
    pub task: u64,
    pub pid: i32,
    start: PipeWriter,
}

impl Spy {
    /// Makes a spy that will run `body` on the secret and then stay alive.
    pub fn new(body: impl FnOnce(bool)) -> Self {
        Self::prepared(|| body)
    }

    /// The same, but the spy first runs `prepare` while it is still public.
    pub fn prepared<F: FnOnce(bool)>(prepare: impl FnOnce() -> F) -> Self {
        Self::start(&Sandbox::default(), prepare, done)
    }

    /// The same for a spy that ends if the secret is set, in `body` or after it. It is done only
    /// when it has ended.
    pub fn mortal<F: FnOnce(bool)>(prepare: impl FnOnce() -> F) -> Self {
        let spy = Self::unwitnessed(prepare);
        witness(&[spy.task], 0);
        spy
    }

    /// A mortal spy that has yet to be given a [`witness`].
    pub fn unwitnessed<F: FnOnce(bool)>(prepare: impl FnOnce() -> F) -> Self {
        let label = label();
        let options = Sandbox { result: text(&label), ..Sandbox::default() };
        Self::start(&options, prepare, |secret| if secret { exit(0) } else { done(secret) })
    }

    /// A spy that sees to it by itself that it is [`done`].
    pub fn bare(body: impl FnOnce(bool)) -> Self {
        Self::start(&Sandbox::default(), || body, drop)
    }

    fn start<F: FnOnce(bool)>(
        options: &Sandbox,
        prepare: impl FnOnce() -> F,
        finish: fn(bool),
    ) -> Self {
        let ((mut started, start), (mut ready, mut announce)) = (pipe().unwrap(), pipe().unwrap());
        let task = sandbox(options, || {
            let body = prepare();
            announce.write_all(&std::process::id().to_le_bytes()).unwrap();
            started.read_exact(&mut [0]).unwrap();
            let secret = secret();
            body(secret);
            finish(secret);
            park()
        });
        let mut pid = [0; 4];
        ready.read_exact(&mut pid).unwrap();
        Self { task: task.unwrap(), pid: i32::from_le_bytes(pid), start }
    }

    /// Lets it act, without waiting.
    pub fn release(&self) {
        (&self.start).write_all(b"!").unwrap();
    }

    /// Lets it act, and waits until it has.
    pub fn act(&self) {
        self.release();
        await_spy();
    }
}

/// Lets a spy do `disturb` if the secret is set, and waits until it has.
pub fn if_secret(disturb: impl FnOnce()) {
    Spy::new(|secret| secret.then(disturb).unwrap_or(())).act();
}

/// Makes a spy that exits if the secret is set.
pub fn quitter() -> Spy {
    Spy::mortal(|| drop)
}
