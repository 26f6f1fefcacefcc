//! The standard streams and the terminal.

use std::fs::File;
use std::io::{Read, Seek, Write, pipe};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_getfl};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, SpecialCodeIndex, tcgetattr};
use seif_abi::file::{self, STDIN, STDOUT, traits};
use seif_world::{Config, Stream};

use crate::rig::*;

fn config(index: usize, fd: impl Into<OwnedFd>, at: &str) -> Config {
    let mut config = Config { no_system: true, ..Config::default() };
    config.stdio[index] = Some(Stream { fd: fd.into(), label: label(at) });
    config
}

#[test]
fn nothing_blocks_and_the_callers_flags_stay() {
    let ((reader, writer), (near, _far)) = (pipe().unwrap(), UnixStream::pair().unwrap());
    let near = OwnedFd::from(near);
    for (input, output) in [(reader.into(), writer.into()), (near.try_clone().unwrap(), near)] {
        let mut task = Task::new(config(0, input.try_clone().unwrap(), "public"));
        assert_eq!((task.read(STDIN, 9), task.poll(STDIN, POLLIN)), (Err(Error::WOULD_BLOCK), 0));
        let mut task = Task::new(config(1, output.try_clone().unwrap(), "public"));
        let text = "x".repeat(1 << 20);
        assert!((1..1 << 20).contains(&task.write(STDOUT, &text).unwrap()));
        let refusal = (0..8).map(|_| task.write(STDOUT, &text)).find(Result::is_err);
        assert_eq!(refusal, Some(Err(Error::WOULD_BLOCK)));
        assert!(
            [input, output].iter().all(|fd| !fcntl_getfl(fd).unwrap().contains(OFlags::NONBLOCK))
        );
    }
}

#[test]
fn under_lockstep_a_write_is_not_cut_short_by_a_slow_reader() {
    let (mut reader, writer) = pipe().unwrap();
    let logical_start = Some(Duration::ZERO);
    let mut task = Task::new(Config { logical_start, ..config(1, writer, "public") });
    let text: String = (0..25_000).map(|n| n.to_string()).collect();
    let drain = std::thread::spawn(move || std::io::read_to_string(&mut reader).unwrap());
    assert_eq!(task.patiently(|task| task.write(STDOUT, &text)), Ok(text.len() as u64));
    drop(task);
    assert!(drain.join().unwrap() == text);
}

#[test]
fn output_from_above_is_dropped_and_errors_do_not_come_down() {
    let (mut reader, writer) = pipe().unwrap();
    let mut low = Task::new(config(1, writer, "alice"));
    let (mut level, mut high) = (low.fork_at("alice"), low.fork_at("alice & bob"));
    assert_eq!([high.write(STDOUT, "secret"), low.write(STDOUT, "shown!")], [Ok(6), Ok(6)]);
    let mut bytes = [0; 20];
    assert_eq!((reader.read(&mut bytes).unwrap(), &bytes[..6]), (6, &b"shown!"[..]));
    drop(reader);
    assert_eq!((low.write(STDOUT, "x"), low.poll(STDOUT, POLLOUT)), (Ok(1), POLLOUT));
    assert_eq!(level.write(STDOUT, "x"), errno(EPIPE));
    assert_eq!(low.label(), "public");
}

#[test]
fn a_task_is_not_told_that_a_stream_with_secrets_in_it_is_full() {
    let write = seif_abi::Call::new(file::WRITE, [STDOUT]);
    for own in ["alice", "public"] {
        let (reader, writer) = pipe().unwrap();
        let configs = [own, "alice"].map(|at| config(1, writer.try_clone().unwrap(), at));
        let [mut low, mut high] = Task::together(configs);
        high.rise("alice");
        while high.write(STDOUT, &"s".repeat(4096)).is_ok() {}
        assert_eq!([&mut low, &mut high].map(|task| task.poll(STDOUT, POLLOUT)), [POLLOUT, 0]);
        assert_eq!([&low, &high].map(|task| task.files.is_blind(&write)), [true, false]);

        let drain = std::thread::spawn(move || std::io::read_to_string(reader).unwrap());
        let text = "p".repeat(1 << 17);
        assert_eq!(low.patiently(|task| task.write(STDOUT, &text)), Ok(1 << 17));
        drop((low, high, writer));
        assert!(drain.join().unwrap().trim_start_matches('s') == text);
    }
}

#[test]
fn a_task_above_stdin_takes_nothing_from_those_at_it() {
    let (reader, mut writer) = pipe().unwrap();
    let mut low = Task::new(config(0, reader, "public"));
    writer.write_all(b"one two").unwrap();
    assert_eq!(low.read(STDIN, 4).unwrap(), "one ");
    let (mut alice, mut bob) = (low.fork_at("alice"), low.fork_at("bob"));
    assert_eq!(alice.read(STDIN, 99).unwrap(), "two");
    writer.write_all(b" three").unwrap();
    assert_eq!(low.poll(STDIN, POLLIN), POLLIN);
    assert_eq!(low.read(STDIN, 99).unwrap(), "two three");

    assert_eq!(low.read(STDIN, 99), Err(Error::WOULD_BLOCK));
    writer.write_all(b"!").unwrap();
    drop(writer);
    let arrivals = low.arrivals();
    assert_eq!(bob.read(STDIN, 99).unwrap(), "two three!");
    assert_eq!(low.arrivals(), arrivals + 1);
    let rest = [&mut low, &mut alice].map(|task| [(); 2].map(|()| task.read(STDIN, 99).unwrap()));
    assert_eq!(rest, [["!", ""], [" three!", ""]]);
}

#[test]
fn only_the_last_to_leave_stdin_reads_it_without_limit() {
    let mut heir = Task::new(config(0, File::open("/dev/zero").unwrap(), "public"));
    let mut follower = heir.fork_at("bob");
    heir.rise("alice");
    let total = |task: &mut Task| {
        let counts = (0..6400).map(|_| task.ask(file::READ, [STDIN, OUT, 1 << 17, file::CURRENT]));
        counts.map_while(Result::ok).sum::<u64>()
    };
    assert_eq!([total(&mut heir), total(&mut follower)], [25 << 20, 16 << 20]);
    assert_eq!(follower.read(STDIN, 1), errno(ENOBUFS));
}

#[test]
fn reading_ahead_does_not_show_below() {
    let seen = |reads_ahead: bool| {
        let (reader, mut writer) = pipe().unwrap();
        let mut low = Task::new(config(0, reader, "public"));
        let mut high = low.fork_at("alice");
        writer.write_all(&[b'x'; 8192]).unwrap();
        // The writer of more than a pipe holds gets further, and ends, only if somebody reads.
        let _writer = (!reads_ahead).then(|| writer.try_clone().unwrap());
        if reads_ahead {
            while high.read(STDIN, 1 << 16).is_ok() {}
            writer.write_all(&[b'x'; 8192]).unwrap();
        }
        drop(writer);
        low.ask(file::CONTROL, [STDIN, FIONREAD, OUT]).unwrap();
        (low.out(4).to_vec(), low.poll(STDIN, POLLIN), low.read(STDIN, 1 << 17).unwrap().len())
    };
    assert_eq!(seen(false), seen(true));
}

#[test]
fn reading_ahead_on_a_terminal_does_not_show_below() {
    let seen = |reads_ahead: bool| {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
        let mut master = File::from(openpt(flags).unwrap());
        unlockpt(&master).unwrap();
        let mut low = Task::new(config(0, ioctl_tiocgptpeer(&master, flags).unwrap(), "public"));
        let mut high = low.fork_at("alice");
        let next = |task: &mut Task| task.patiently(|task| task.read(STDIN, 99)).unwrap();
        master.write_all(b"a\nb\n").unwrap();
        let mut ahead = String::new();
        while reads_ahead && ahead.len() < 4 {
            ahead += &next(&mut high);
        }
        let first = next(&mut low);
        low.ask(file::CONTROL, [STDIN, TCFLSH, word(TCIFLUSH)]).unwrap();
        master.write_all(b"c\n").unwrap();
        [first, next(&mut low)]
    };
    assert_eq!([seen(false), seen(true)], [["a", "c"]; 2]);
}

#[test]
fn the_offset_of_a_file_on_stdin_moves_only_at_its_label() {
    let host = Folder::with(&["letters"]);
    let mut file = File::open(host.path("letters")).unwrap();
    let mut low = Task::new(config(0, file.try_clone().unwrap(), "alice"));
    assert_eq!((low.stat_at(STDIN, "").unwrap().size, low.label()), (0, "public".into()));
    assert_eq!((low.read(STDIN, 2).unwrap(), low.label()), ("le".into(), "alice".into()));
    assert_eq!(low.fork_at("top").read(STDIN, 99).unwrap(), "tters");
    assert_eq!((low.stat_at(STDIN, "").unwrap().size, file.stream_position().unwrap()), (7, 2));
    assert_eq!(low.child(low.files.fresh()).read(STDIN, 9).unwrap(), "");
}

#[test]
fn only_harmless_terminal_settings_get_through_and_they_are_undone() {
    let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    unlockpt(&master).unwrap();
    let terminal = ioctl_tiocgptpeer(&master, OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    let mut task = Task::new(config(0, terminal.try_clone().unwrap(), "public"));
    let control = |task: &mut Task, request| task.ask(file::CONTROL, [STDIN, request, OUT]);
    let found = task.at(file::STAT, 0, (STDIN, ""), &[Word(8)]);
    assert_eq!(found, Ok(traits::STREAM | traits::TERMINAL));
    for request in [TIOCSWINSZ, TIOCGPGRP, TIOCGETD, FIONBIO] {
        assert_eq!(control(&mut task, request), errno(ENOTTY));
    }
    let mut high = task.fork_at("alice");
    assert_eq!(control(&mut high, TCSETS), Err(Error::DENIED));
    drop(high);

    task.memory.fill(0);
    control(&mut task, TCSETSF).unwrap();
    let raw = tcgetattr(&terminal).unwrap();
    assert_eq!(
        (raw.local_modes, raw.special_codes[SpecialCodeIndex::VINTR]),
        (LocalModes::ISIG, 3)
    );
    drop(task);
    assert!(
        tcgetattr(&terminal).unwrap().local_modes.contains(LocalModes::ECHO | LocalModes::ICANON)
    );
}
