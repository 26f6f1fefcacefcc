//! The two parts that every channel is played by.

use std::fs::{self, File};
use std::io::{PipeWriter, Read, Write, pipe, stdin};
use std::time::Duration;

use seif_abi::ifc::Sandbox;

use crate::calls::{park, sandbox};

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

/// Says the secret outright. This is the control of a channel that carries nothing even between
/// public tasks, or only by a race.
pub fn tell(secret: bool) {
    println!("the secret is {secret}");
}

/// Waits for the spy to be done, and prints what is left on stdin.
pub fn await_spy() {
    if std::env::args().nth(3).expect("a way to wait") == "pause" {
        std::thread::sleep(Duration::from_millis(50));
    }
    let mut line = String::new();
    stdin().read_line(&mut line).unwrap();
    print!("stdin: {line}");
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
        let ((mut started, start), (mut ready, mut announce)) = (pipe().unwrap(), pipe().unwrap());
        let task = sandbox(&Sandbox::default(), || {
            let body = prepare();
            announce.write_all(&std::process::id().to_le_bytes()).unwrap();
            started.read_exact(&mut [0]).unwrap();
            let secret = secret();
            body(secret);
            done(secret);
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
    Spy::new(|secret| {
        tell(secret);
        if secret {
            done(secret);
            crate::calls::exit(0);
        }
    })
}

/// Gives a spy that ends after [`done`] the time to end.
pub fn linger() {
    std::thread::sleep(Duration::from_millis(100));
}
