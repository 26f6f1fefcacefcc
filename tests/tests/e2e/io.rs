//! Descriptors, pipes, waiting and sockets.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;

use seif_tests::{Program, Scratch, host, repo_path, run};

/// Runs a script of `tests/programs/io` on the host, which shows that it describes Linux, and then
/// in Seif.
fn behaves_as_linux(script: &str) {
    let folder = repo_path("tests/programs/io");
    host(["/usr/bin/python3", "-BS", &format!("{folder}/{script}")])
        .same_in_seif(&["--mount", &format!("{folder}:{folder}")])
        .exits(0)
        .shows("done\n");
}

#[test]
fn files_behave_as_on_linux() {
    behaves_as_linux("files.py");
}

#[test]
fn pipes_behave_as_on_linux() {
    behaves_as_linux("pipes.py");
}

#[test]
fn waiting_behaves_as_on_linux() {
    behaves_as_linux("waiting.py");
}

#[test]
fn sockets_behave_as_on_linux() {
    behaves_as_linux("sockets.py");
}

#[test]
fn pseudo_terminals_behave_as_on_linux() {
    behaves_as_linux("terminals.py");
}

#[test]
fn bad_addresses_and_numbers_get_linuxs_errors() {
    let program = Program::file("io/mistakes.c").musl().build();
    host([&program]).same_in_seif(&[]).exits(0).shows("read: Bad address");
}

#[test]
fn a_thread_that_waits_for_stdin_holds_up_no_other() {
    let script = "import sys, threading, time\n\
        threading.Thread(target=lambda: (time.sleep(0.05), print('ran', flush=True))).start()\n\
        print(sys.stdin.read())";
    let mut running = run(["--", "/usr/bin/python3", "-Sc", script]).spawn();
    running.wait_for("ran\n");
    running.send("input");
    running.finish().exits(0).prints("ran\ninput\n");
}

#[test]
fn what_was_written_before_a_crash_is_delivered() {
    run(["--", "sh", "-c", "printf before; kill -KILL $$"]).exits(137).prints("before");
}

#[test]
fn a_tasks_own_pipes_outlive_a_rise() {
    let dir = Scratch::new();
    dir.write("records/a", "secret");
    let script = "import os\n\
        shared = os.pipe()\n\
        os.wait() if os.fork() else os._exit(0)\n\
        own = os.pipe()\n\
        os.write(own[1], b'kept ')\n\
        data = open('/data/a', 'rb').read()\n\
        for reader, writer in own, shared:\n    \
            os.write(writer, data)\n    \
            print(os.read(reader, 99).decode())";
    run(["--stdio-label", "alice", "--mount", &dir.mount("records", "/data:ro:alice")])
        .args(["--", "/usr/bin/python3", "-Sc", script])
        .prints("kept secret\nsecret\n");
}

#[test]
fn a_file_that_grows_outside_the_run_can_be_followed() {
    let dir = Scratch::new();
    let log = dir.write("logs/log", "one\n");
    let mut running =
        run(["--mount", &dir.mount("logs", "/logs"), "--", "tail", "-fs.05", "/logs/log"]).spawn();
    running.wait_for("one\n");
    std::fs::File::options().append(true).open(log).unwrap().write_all(b"two\n").unwrap();
    assert_eq!(running.wait_for("two\n"), "one\ntwo\n");
}

/// Answers one HTTP request on loopback with `body`, and returns the port.
fn serve(body: String) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
        write!(stream, "HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    port
}

#[test]
fn curl_and_urllib_fetch_from_an_endpoint() {
    let body: String = (0..100_000).map(|number| format!("{number}\n")).collect();
    let fetch =
        "import sys, urllib.request as r; sys.stdout.buffer.write(r.urlopen(sys.argv[1]).read())";
    for client in [&["curl", "-sS"][..], &["/usr/bin/python3", "-Sc", fetch]] {
        let endpoint = format!("localhost:{}", serve(body.clone()));
        let url = format!("http://{endpoint}/");
        run(["--net", &endpoint, "--"]).args(client).args([url]).prints(&body);
    }
}

#[test]
fn the_hosts_loopback_is_not_the_tasks() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let datagrams = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let (tcp, udp) = (server.local_addr().unwrap().port(), datagrams.local_addr().unwrap().port());
    let script = format!("echo x > /dev/udp/127.0.0.1/{udp}; echo x > /dev/tcp/127.0.0.1/{tcp}");
    run(["--", "bash", "-c", &script]).exits(1).says("Connection refused");
    server.set_nonblocking(true).and(datagrams.set_nonblocking(true)).unwrap();
    assert!(server.accept().is_err() && datagrams.recv(&mut [0; 9]).is_err());
}
