//! Interactive programs on a terminal.

use std::fs::File;
use std::io::{Read, Write};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use seif_tests::{Running, run};

/// `seif run` on a terminal of 100 columns and 30 rows.
struct Session {
    keyboard: File,
    running: Running,
    /// What has been shown since the last match.
    screen: String,
}

impl Session {
    fn start(command: &[&str]) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let keyboard = File::from(openpt(flags).unwrap());
        unlockpt(&keyboard).unwrap();
        let size = Winsize { ws_row: 30, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        tcsetwinsize(&keyboard, size).unwrap();
        let side = || ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        let running = run(["--env", "TERM=dumb", "--env", "PS1=ready>", "--"])
            .args(command)
            .configure(|it| it.stdin(side()).stdout(side()).stderr(side()))
            .spawn();
        Self { keyboard, running, screen: String::new() }
    }

    /// Waits for `text` to be shown, and returns what came before it.
    #[track_caller]
    fn expect(&mut self, text: &str) -> String {
        while !self.screen.contains(text) {
            let mut fds = [PollFd::new(&self.keyboard, PollFlags::IN)];
            let ready = poll(&mut fds, Some(&Timespec { tv_sec: 120, tv_nsec: 0 })) == Ok(1);
            let mut bytes = [0; 4096];
            let count = if ready { self.keyboard.read(&mut bytes).unwrap_or(0) } else { 0 };
            assert!(count > 0, "expected {text:?} after {:?}", self.screen);
            self.screen += &String::from_utf8_lossy(&bytes[..count]);
        }
        let (before, after) = self.screen.split_once(text).unwrap();
        let before = before.to_owned();
        self.screen = after.to_owned();
        before
    }

    /// Types at the next `prompt`.
    #[track_caller]
    fn answer(&mut self, prompt: &str, keys: &str) -> String {
        let before = self.expect(prompt);
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        before
    }

    /// Checks the status, and that the terminal is as it was.
    #[track_caller]
    fn exits(self, status: i32) {
        self.running.finish().exits(status);
        let modes = tcgetattr(&self.keyboard).unwrap().local_modes;
        assert!(modes.contains(LocalModes::ECHO | LocalModes::ICANON), "{modes:?}");
    }
}

#[test]
fn python_is_interactive() {
    let mut session = Session::start(&["/usr/bin/python3", "-q"]);
    session.answer(">>> ", "import os; os.get_terminal_size(), os.ttyname(0)\n");
    session.expect("(os.terminal_size(columns=100, lines=30), '/dev/tty')");
    session.answer(">>> ", "import getpass; getpass.getpass('word' + '?').upper()\n");
    session.answer("word?", "quiet\n");
    assert!(!session.expect("'QUIET'").contains("quiet"));
    session.answer(">>> ", "\x04");
    session.exits(0);
}

#[test]
fn bash_edits_lines_and_runs_jobs() {
    let mut session = Session::start(&["bash", "--norc"]);
    // Ctrl-A moves to the start of the line.
    let greeting = session.answer("ready>", "$((6 * 7)) | tr 4 x\x01echo \n");
    assert!(!greeting.contains("job control"), "{greeting}");
    session.expect("x2\r\n");
    session.answer("ready>", "stty size; tr a-z A-Z\n");
    session.answer("30 100\r\n", "typed\n\x04");
    session.expect("TYPED\r\n");
    session.answer("ready>", "sleep 100 & kill %1; wait %1; exit $?\n");
    session.exits(143);
}

#[test]
fn a_terminal_left_raw_is_put_back() {
    let mut session = Session::start(&["sh", "-c", "stty raw -echo; echo raw; head -c1; exit 7"]);
    session.answer("raw\n", "k");
    session.expect("k");
    session.exits(7);
}

#[test]
fn without_a_terminal_there_is_no_dev_tty() {
    run(["--", "sh", "-c", "tty; cat /dev/tty"])
        .exits(1)
        .prints("not a tty\n")
        .says("No such device");
}
