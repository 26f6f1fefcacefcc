//! Tokens and redirects, against small servers on loopback. End-to-end tests use a real registry.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::{fs, thread};

use crate::rig::*;

/// Starts a server, and returns its address. `answer` is given that address and a request's head,
/// and returns the status with any headers, and the body.
fn serve(answer: impl Fn(&str, &str) -> (String, Vec<u8>) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let own = address.clone();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let (status, body) = if reader.fill_buf().unwrap().starts_with(b"GET") {
                let lines = reader.lines().map_while(Result::ok).take_while(|it| !it.is_empty());
                answer(&own, &lines.collect::<Vec<_>>().join("\n"))
            } else {
                ("400 No TLS".into(), Vec::new())
            };
            let head = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", body.len());
            // The client may have seen enough.
            let _ = stream.write_all(&[head.into_bytes(), body].concat());
        }
    });
    address
}

fn path(request: &str) -> &str {
    request.split(' ').nth(1).unwrap()
}

#[test]
fn a_token_goes_to_the_registry_and_not_to_where_it_redirects() {
    let site = Arc::new(Site::new());
    let manifest =
        site.manifest(&[layer(&["a=1"])], "amd64")["digest"].as_str().unwrap().to_owned();
    let blobs = site.clone();
    let storage = serve(move |_, request| match request.contains("Authorization") {
        true => ("403 Leaked".into(), Vec::new()),
        false => ("200 OK".into(), fs::read(blobs.blob_path(&path(request)[1..])).unwrap()),
    });
    let registry = serve(move |own, request| match &*path(request).to_lowercase() {
        "/token?scope=repository%3aapp%3apull&service=a%2cb" => {
            ("200 OK".into(), br#"{"token":"t"}"#.into())
        }
        _ if !request.contains("Authorization: Bearer t") => {
            let challenge = format!(r#"Bearer service="a,b",realm="http://{own}/token""#);
            (format!("401 No\r\nWWW-Authenticate: {challenge}"), Vec::new())
        }
        path => {
            let digest = path.split_once("/blobs/").map_or(&*manifest, |(_, digest)| digest);
            (format!("307 Moved\r\nLocation: http://{storage}/{digest}"), Vec::new())
        }
    });
    assert_eq!(site.load(&format!("{registry}/app")).unwrap(), "a=1");
    let pinned = format!("{registry}/app@{}", digest(b"another"));
    assert!(site.load(&pinned).unwrap_err().contains("does not match"));
}

#[test]
fn a_hostile_registry_gets_a_clear_refusal() {
    for (status, size, words) in [
        ("302 Moved\r\nLocation: /again", 0, "too many redirects"),
        ("302 Moved\r\nLocation: file:///dev/null", 0, "not HTTPS"),
        ("200 OK", 9 << 20, "limit of 8 MiB"),
        ("200 OK", 10, "malformed"),
        ("500 Broken", 0, "status 500"),
    ] {
        let registry = serve(move |_, _| (status.into(), vec![b' '; size]));
        let message = Site::new().load(&format!("{registry}/app")).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}
