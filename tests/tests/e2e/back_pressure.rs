//! Streams that nobody reads for a while.

use std::io::{PipeReader, PipeWriter, Write, read_to_string};
use std::path::Path;

use rustix::io::ioctl_fionbio;
use seif_tests::{Scratch, run};

/// A pipe with no room, which holds only zeros.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    ioctl_fionbio(&writer, true).unwrap();
    while writer.write(&[0; 4096]).is_ok() {}
    ioctl_fionbio(&writer, false).unwrap();
    (reader, writer)
}

#[test]
fn a_notice_on_a_full_stderr_does_not_stop_the_run() {
    let (dir, (_reader, writer)) = (Scratch::new(), full_pipe());
    dir.write("secret/bit", "1");
    run(["--clearance", "public", "--mount", &dir.mount("secret", "/secret:ro:alice")])
        .args(["sh", "-c", "test -e /secret/bit || echo went on"])
        .configure(|seif| seif.stderr(writer))
        .prints("went on\n");
}

#[test]
fn a_trace_on_a_full_pipe_does_not_stop_the_run_and_loses_nothing() {
    let (dir, (reader, writer)) = (Scratch::new(), full_pipe());
    let command = run(["--trace", "/dev/stderr", "--mount", &dir.mount("out", "/out:rw")]);
    let command = command.args(["sh", "-c", ": >/out/ran"]).configure(|seif| seif.stderr(writer));
    let mut running = command.spawn();
    running.wait_for_state("the task to run", || Path::new(&dir.path("out/ran")).exists());
    let trace = seif_tests::json_lines(read_to_string(reader).unwrap().trim_start_matches('\0'));
    assert_eq!([&trace[0]["event"], &trace[trace.len() - 1]["event"]], ["run", "end"]);
    running.finish().exits(0);
}

/// Writes without blocking, and leaves the status in `/out`.
const WRITER: &str =
    "dd if=/dev/zero bs=4096 count=100 oflag=nonblock status=none; echo $? >/out/status";

#[test]
fn a_task_below_stdout_waits_for_a_slow_reader_without_knowing() {
    let (dir, (reader, writer)) = (Scratch::new(), full_pipe());
    let held = rustix::io::ioctl_fionread(&reader).unwrap();
    // This is how an epoll descriptor lists a file.
    let pipe = format!(" ino:{:x} ", rustix::fs::fstat(&reader).unwrap().st_ino);
    let command = run(["--stdio-label", "alice", "--mount", &dir.mount("out", "/out:rw")]);
    let command = command.args(["sh", "-c", WRITER]);
    let mut running = command.configure(|seif| seif.stdout(writer)).spawn();
    let descriptors = format!("/proc/{}/fdinfo", running.pid());
    running.wait_for_state("seif to watch the full pipe", || {
        let all = std::fs::read_dir(&descriptors).unwrap().flatten();
        all.flat_map(|it| std::fs::read_to_string(it.path())).any(|it| it.contains(&pipe))
    });
    assert_eq!(read_to_string(reader).unwrap().len() as u64, held + 409_600);
    running.finish().exits(0);
    assert_eq!(dir.read("out/status"), "0\n");
}

#[test]
fn a_task_at_stdouts_label_is_told_that_it_is_full() {
    let (dir, (_reader, writer)) = (Scratch::new(), full_pipe());
    run(["--mount", &dir.mount("out", "/out:rw"), "sh", "-c", WRITER])
        .configure(|seif| seif.stdout(writer))
        .exits(0);
    assert_eq!(dir.read("out/status"), "1\n");
}

#[test]
fn the_time_limit_ends_a_task_that_waits_below_stdout() {
    for scheduler in ["rr", "seq", "lockstep"] {
        let (_reader, writer) = full_pipe();
        run(["--stdio-label", "alice", "--timeout", "500ms", "--scheduler", scheduler, "yes"])
            .configure(|seif| seif.stdout(writer))
            .exits(124);
    }
}

#[test]
fn a_stream_of_small_writes_arrives_whole_and_in_order() {
    let script = "seq 3000 | dd obs=7 status=none | dd ibs=5 obs=3 status=none | cksum";
    seif_tests::same_as_host(["sh", "-c", script]).exits(0).shows(" 13893");
}
