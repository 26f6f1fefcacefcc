//! Connections to servers that the tests start on loopback.

use std::io::{Write, read_to_string};
use std::net::{Ipv4Addr, TcpListener};

use seif_abi::file::{CONNECT, ESTABLISHED};
use seif_world::{Config, World, WorldError};

use crate::rig::*;

fn server() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn config(endpoints: &[String]) -> Config {
    Config {
        endpoints: endpoints.iter().map(|e| e.parse().unwrap()).collect(),
        ..Config::default()
    }
}

fn task(port: u16, label: &str) -> Task {
    Task::new(config(&[format!("localhost:{port}={label}")]))
}

impl Task {
    fn connect_to(&mut self, address: &[u8]) -> Answer<u64> {
        let handle = self.call(CONNECT, 0, &[Bytes(address)])?[0];
        self.patiently(|task| task.ask(ESTABLISHED, [handle])).map(|_| handle)
    }

    fn connect(&mut self, port: u16) -> Answer<u64> {
        self.connect_to(&[&[2, 0], &port.to_be_bytes()[..], &[127, 0, 0, 1], &[0; 8]].concat())
    }
}

#[test]
fn only_the_listed_endpoint_can_be_reached() {
    let ((_given, port), (_other, other_port)) = (server(), server());
    let mut task = task(port, "public");
    task.connect(port).unwrap();
    let mapped = Ipv4Addr::LOCALHOST.to_ipv6_mapped().octets();
    task.connect_to(&[&[10, 0], &port.to_be_bytes()[..], &[0; 4], &mapped, &[0; 4]].concat())
        .unwrap();
    assert_eq!(task.connect(other_port), errno(ENETUNREACH));
    assert_eq!(task.connect_to(&[1, 0, 0, 0]), errno(EAFNOSUPPORT));
    assert_eq!(task.connect_to(&[2, 0, 0, 0]), errno(EINVAL));
}

#[test]
fn sending_does_not_raise_and_reading_does() {
    let (server, port) = server();
    let mut task = task(port, "alice");
    let socket = task.connect(port).unwrap();
    assert_eq!(task.patiently(|task| task.write(socket, "ask")), Ok(3));
    assert_eq!((task.poll(socket, POLLIN), task.label()), (POLLIN, "public".into()));
    let (mut peer, _) = server.accept().unwrap();
    peer.write_all(b"answer").unwrap();
    assert_eq!(task.patiently(|task| task.read(socket, 99)).unwrap(), "answer");
    assert_eq!(task.causes(), [format!("reading from localhost:{port}")]);
    task.write(socket, " more").unwrap();
    task.end();
    assert_eq!(read_to_string(peer).unwrap(), "ask more");
}

#[test]
fn a_task_is_not_told_that_a_server_above_it_does_not_read() {
    let (_server, port) = server();
    let mut low = task(port, "alice");
    let socket = low.connect(port).unwrap();
    let (mut high, text) = (low.fork_at("alice"), "x".repeat(1 << 20));
    while high
        .patiently(|task| task.ask(ESTABLISHED, [socket]))
        .and(high.write(socket, &text))
        .is_ok()
    {}
    assert_eq!(low.poll(socket, POLLOUT), POLLOUT);
    let write = seif_abi::Call::new(seif_abi::file::WRITE, [socket]);
    assert_eq!([&low, &high].map(|task| task.files.is_blind(&write)), [true, false]);
}

#[test]
fn a_rise_closes_the_connection_at_once() {
    let (server, port) = server();
    let mut task = task(port, "public");
    let socket = task.connect(port).unwrap();
    task.write(socket, "before").unwrap();
    task.rise("alice");
    assert_eq!(read_to_string(server.accept().unwrap().0).unwrap(), "before");
    assert_eq!(task.write(socket, "after"), Err(Error::DENIED));
    assert_eq!(task.read(socket, 9), Err(Error::DENIED));
    assert_eq!(task.poll(socket, POLLIN), POLLERR | POLLHUP);
    assert_eq!(task.connect(port), Err(Error::DENIED));
}

#[test]
fn a_connection_that_needs_a_privilege_is_not_held_open_by_a_message() {
    let (server, port) = server();
    let mut task = Task::privileged(config(&[format!("localhost:{port}")]), "alice");
    task.rise("alice");
    let socket = task.connect(port).unwrap();
    let ticket = task.files.deposit(&[socket], &mut task.engine).unwrap();
    let arrived = task.files.redeem(&ticket, &mut task.engine)[0];
    assert_eq!(task.write(arrived, "passed"), errno(libc::ECONNABORTED));
    let _unread = task.files.deposit(&[socket], &mut task.engine).unwrap();
    task.write(socket, "own").unwrap();
    task.close(socket);
    assert_eq!(read_to_string(server.accept().unwrap().0).unwrap(), "own");
}

#[test]
fn a_childs_rise_leaves_the_connection_to_its_parent() {
    let (server, port) = server();
    let mut task = task(port, "public");
    let socket = task.connect(port).unwrap();
    task.fork_at("alice").end();
    task.write(socket, "still here").unwrap();
    task.close(socket);
    assert_eq!(read_to_string(server.accept().unwrap().0).unwrap(), "still here");
}

#[test]
fn a_refusal_is_told_only_at_the_endpoints_label() {
    use rustix::net::{AddressFamily, SocketType, bind, getsockname, socket};
    // Bound, so that the port stays ours, but not listening.
    let deaf = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    bind(&deaf, &std::net::SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = std::net::SocketAddr::try_from(getsockname(&deaf).unwrap()).unwrap().port();
    let mut task = Task::new(config(&[format!("127.0.0.1:{port}=alice")]));
    let socket = task.connect(port).unwrap();
    assert_eq!(task.patiently(|task| task.write(socket, "ask")), Ok(3));
    assert_eq!(task.patiently(|task| task.read(socket, 9)), errno(ECONNREFUSED));
    assert_eq!(task.connect(port), errno(ECONNREFUSED));
}

#[test]
fn one_address_cannot_have_two_labels() {
    let (_server, port) = server();
    let endpoints = [format!("localhost:{port}"), format!("127.0.0.1:{port}=alice")];
    assert!(matches!(World::new(config(&endpoints)), Err(WorldError::SameAddress(..))));
    let apart = World::together(endpoints.map(|endpoint| config(&[endpoint])));
    assert!(matches!(apart, Err(WorldError::SameAddress(..))));
}
