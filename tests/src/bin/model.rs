//! Runs one of the model's random programs in real guests, and prints what each task is told.

#[allow(dead_code, reason = "the leak suite uses the rest")]
#[path = "leak/calls.rs"]
mod calls;

use seif_abi::Reply;
use seif_model::program::Op;
use seif_model::{twins, wire};

fn main() {
    let seed = std::env::args().nth(1).and_then(|seed| seed.parse().ok()).expect("a seed");
    let (_, _, mut program) = twins::start(seed);
    let mut memory = vec![0; wire::MEMORY];
    loop {
        let (op, base) = (program.next_op(), calls::at_mut(&mut memory[..]));
        if let Op::Exit(status) = op {
            calls::exit(status.into());
        }
        let call = wire::encode(&op, &mut memory, base).expect("the model's steps are calls");
        let reply = calls::make(call).map_or_else(Reply::from, Reply::ok);
        program.learn(&op, &wire::decode(&op, &reply, &memory));
        println!("{} {}", program.name, program.transcript.last().expect("it has just learned"));
    }
}
