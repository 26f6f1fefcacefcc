//! A fresh guest's first steps.

use alloc::vec;

use linux_raw_sys::general::AT_FDCWD;
use seif_abi::boot::Boot;
use seif_abi::{Call, Error, task};

use crate::errno::Errno;
use crate::fs::{self, Executable};
use crate::global::GlobalCell;
use crate::load::{Failure, Plan};
use crate::num::Narrow;
use crate::{host, process, thread, time};

/// Room for the usual boot record, so that one call reads it.
const FIRST_ROOM: usize = 4096;

static OPTIONS: GlobalCell<u64> = GlobalCell::new(0);

/// The run's [`seif_abi::boot::option`]s.
pub fn options() -> u64 {
    OPTIONS.get()
}

pub extern "C" fn start() {
    time::clock::start();
    time::cpu::start();
    thread::start(process::start());
    let boot = record();
    OPTIONS.set(boot.options);
    let program = boot.program.clone();
    if let Err(failure) = plan(boot).and_then(|plan| Ok(plan.start()?)) {
        let status =
            if matches!(failure.errno, Errno::ENOENT | Errno::ENOTDIR) { 127 } else { 126 };
        host::exit(task::exit::NOT_STARTED, status, 0, 0, failure.describe(&program).as_bytes());
    }
    thread::before_return(false);
}

fn record() -> Boot {
    let mut bytes = vec![0_u8; FIRST_ROOM];
    loop {
        let arguments = [host::address_mut(&mut bytes[..]), bytes.len() as u64];
        let reply = host::request(&Call::new(task::BOOT, arguments));
        let len = reply.values[0].usize();
        if reply.result() == Err(Error::TOO_SMALL) || len > bytes.len() {
            bytes = vec![0; len];
        } else {
            return Boot::decode(&bytes[..len]).expect("the host gives a boot record");
        }
    }
}

fn plan(boot: Boot) -> Result<Plan, Failure> {
    if !boot.inherited.is_empty() {
        return Ok(process::inherit(boot)?);
    }
    let Ok(files) = fs::Context::boot(&boot) else {
        let folder = alloc::string::String::from_utf8_lossy(&boot.cwd);
        let why = alloc::format!("the working directory {folder} is not a folder in the task");
        host::exit(task::exit::NOT_STARTED, 126, 0, 0, why.as_bytes());
    };
    process::current().files.replace(files);
    Plan::new(Executable::open(AT_FDCWD, &boot.program, 0)?, boot.program, boot.args, boot.env)
}
