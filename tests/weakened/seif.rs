//! Runs a program in real guests under a weakened Seif, for the controls of the leak suite:
//! `weakened_seif WEAKENING MOUNT... -- PROGRAM ARGS...`

include!(concat!(env!("OUT_DIR"), "/seif.rs"));

use std::process::ExitCode;

// The copy of the library looks for these here.
use seif_weakened::*;

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    WEAKENED_EVERYWHERE.set(args.next().ok_or("name a weakening")?)?;
    let mounts: Vec<_> = args.by_ref().take_while(|arg| arg != "--").collect();
    let mut task = seif::Task::new(args.next().ok_or("name a program")?);
    task.args(args);
    for mount in mounts {
        task.mount(mount.parse()?);
    }
    let notify = |line: &str| eprintln!("seif: {line}");
    Ok(seif::Sandbox::new().task(&task).seed(1).notices(notify).status()?.code().into())
}
