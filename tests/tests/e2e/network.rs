//! The labeled network, against servers that the tests start on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use seif_tests::{Cmd, Scratch, host, run};

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, format!("localhost:{port}"))
}

/// Serves one connection, and gives the endpoint.
fn serve<T: Send + 'static>(
    answer: impl FnOnce(TcpStream) -> T + Send + 'static,
) -> (String, JoinHandle<T>) {
    let (listener, endpoint) = listen();
    (endpoint, thread::spawn(move || answer(listener.accept().unwrap().0)))
}

/// Answers an HTTP request with "hello", and gives its first line.
fn greet(mut stream: TcpStream) -> String {
    let lines = BufReader::new(&stream).lines().map(Result::unwrap);
    let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 5\r\n\r\nhello").unwrap();
    request[0].clone()
}

fn everything(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn curl(options: &[&str], endpoint: &str) -> Cmd {
    run(options).args(["--", "curl", "-sS", &format!("http://{endpoint}/page")])
}

fn assert_unused(listener: &TcpListener) {
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn curl_fetches_from_a_listed_endpoint() {
    let (endpoint, server) = serve(greet);
    curl(&["--net", &endpoint], &endpoint).prints("hello");
    assert_eq!(server.join().unwrap(), "GET /page HTTP/1.1");
}

#[test]
fn nothing_else_is_reached_or_looked_up() {
    let ((_given, given), (listener, other)) = (listen(), listen());
    curl(&[], &other).exits(7);
    curl(&["--net", &given], &other).exits(7);
    assert_unused(&listener);
    run(["--net", &given, "getent", "hosts", "unlisted.invalid"]).exits(2).prints("");
}

#[test]
fn an_answer_has_the_endpoints_label() {
    let (endpoint, _server) = serve(greet);
    let output = curl(&["--net", &format!("{endpoint}=alice")], &endpoint).exits(123).prints("");
    output.says(&format!("rose from public to alice by reading from {endpoint}"));

    let (endpoint, _server) = serve(greet);
    let options = ["--net", &format!("{endpoint}=alice"), "--stdio-label", "alice"];
    curl(&options, &endpoint).prints("hello");
}

#[test]
fn a_secret_task_reaches_a_public_endpoint_only_with_the_privilege() {
    let (listener, endpoint) = listen();
    curl(&["--net", &endpoint, "--label", "alice"], &endpoint).exits(7);
    assert_unused(&listener);

    let (endpoint, _server) = serve(greet);
    curl(&["--net", &endpoint, "--label", "alice", "--priv", "alice"], &endpoint).prints("hello");
}

#[test]
fn a_rise_closes_the_connection_while_the_task_goes_on() {
    let dir = Scratch::new();
    dir.write("secret/key", "secret\n");
    let (endpoint, server) = serve(everything);
    let script = format!(
        "exec 3<>/dev/tcp/{}; echo before >&3; read key </secret/key
        echo $key >&3 || echo refused; read line",
        endpoint.replace(':', "/")
    );
    let mut seif = run(["--net", &endpoint, "--mount", &dir.mount("secret", "/secret:ro:alice")])
        .args(["--stdio-label", "alice", "bash", "-c", &script])
        .spawn();
    seif.wait_for("refused");
    assert_eq!(server.join().unwrap(), "before\n");
    seif.send("end\n");
    seif.finish().exits(0);
}

#[test]
fn a_large_transfer_arrives_whole() {
    let text: String = (0..400_000).map(|n| format!("{n}\n")).collect();
    let (endpoint, server) = serve(everything);
    let script = format!("exec cat >/dev/tcp/{}", endpoint.replace(':', "/"));
    run(["--net", &endpoint, "bash", "-c", &script]).stdin(&*text).exits(0);
    assert!(server.join().unwrap() == text);
}

#[test]
fn a_malformed_endpoint_is_explained() {
    for endpoint in ["localhost", "localhost:0", "http://localhost:80", "localhost:80=alice &"] {
        run(["--net", endpoint, "true"]).exits(125).says(endpoint);
    }
}

mod heavy {
    use super::*;

    const FETCH: &str = "import sys, urllib.request
print(urllib.request.urlopen(sys.argv[1]).read().decode())";

    const TLS_SERVER: &str = "import http.server, ssl
server = http.server.HTTPServer(('127.0.0.1', 0), http.server.SimpleHTTPRequestHandler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain('ca/cert.pem', 'key.pem')
server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.server_port, flush=True)
server.serve_forever()";

    #[test]
    fn urllib_fetches_under_every_scheduler() {
        for scheduler in ["rr", "seq", "lockstep"] {
            let (endpoint, _server) = serve(greet);
            run(["--scheduler", scheduler, "--net", &endpoint, "python3", "-c", FETCH])
                .args([format!("http://{endpoint}/")])
                .prints("hello\n");
        }
    }

    #[test]
    fn curl_and_urllib_speak_tls_and_check_the_certificate() {
        let dir = Scratch::new();
        let mount = dir.mount("ca", "/ca");
        dir.write("page", "over TLS");
        let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -subj /CN=localhost -addext subjectAltName=DNS:localhost -keyout key.pem -out ca/cert.pem";
        host(request.split_whitespace()).cwd(&dir.root()).exits(0);
        let mut server = host(["python3", "-c", TLS_SERVER]).cwd(&dir.root()).spawn();
        let endpoint = format!("localhost:{}", server.wait_for("\n").trim());
        let url = format!("https://{endpoint}/page");
        let task = || run(["--net", &endpoint, "--mount", &mount]);

        task().args(["curl", "-sS", "--cacert", "/ca/cert.pem", &url]).prints("over TLS");
        task().args(["curl", "-sS", &url]).exits(60).says("certificate");
        let trusting = task().args(["--env", "SSL_CERT_FILE=/ca/cert.pem"]);
        trusting.args(["python3", "-c", FETCH, &url]).prints("over TLS\n");
    }

    #[test]
    fn the_hosts_certificate_authorities_are_there() {
        let count = "import ssl; print(ssl.create_default_context().cert_store_stats()['x509_ca'])";
        assert_ne!(seif_tests::same_as_host(["python3", "-c", count]).text(), "0\n");
    }
}
