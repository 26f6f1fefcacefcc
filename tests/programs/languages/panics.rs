//! Threads and a child process, then a panic's backtrace or a stack overflow.

use std::hint::black_box;
use std::process::Command;
use std::sync::mpsc;
use std::thread;

fn give_up() {
    panic!("gave up");
}

fn descend(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { descend(depth + 1) + 1 }
}

fn main() {
    let (sender, receiver) = mpsc::sync_channel(1);
    for n in 1..=8_u64 {
        let sender = sender.clone();
        thread::spawn(move || sender.send(n * n));
    }
    drop(sender);
    println!("{}", receiver.iter().sum::<u64>());
    println!("{:?}", Command::new("false").status().map(|status| status.code()));
    if std::env::args().len() > 1 {
        descend(0);
    }
    give_up();
}
