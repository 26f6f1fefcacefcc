//! The gate through which programs make IFC calls.

use alloc::vec::Vec;

use linux_raw_sys::general::{AT_FDCWD, SIGSEGV};
use seif_abi::boot::{Boot, MAX_BOOT};
use seif_abi::{Call, Error, Group, NEVER, Reply, flag, gate, ifc};

use crate::errno::{Errno, Result};
use crate::fs::{Cloning, Executable};
use crate::load::{Plan, Strings};
use crate::num::Narrow;
use crate::thread::Kept;
use crate::user::Ptr;
use crate::{boot, cpu, host, memory, process, signal, thread, time};

/// What a fresh guest gets where its parent says nothing else.
const MINIMAL_ENVIRONMENT: [&[u8]; 5] = [
    b"HOME=/tmp",
    b"LANG=C.UTF-8",
    b"NODE_PATH=/seif/node",
    b"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    b"PYTHONPATH=/seif/python",
];

/// How far a call has come, in `rax` whenever the gate's code is back among the program's.
mod step {
    pub const DONE: u64 = 0;
    /// The call has not been made.
    pub const START: u64 = 1;
    /// A signal interrupted it; its deadline is in `rdx`.
    pub const AGAIN: u64 = 2;
    /// It has been answered, but the runtime has events to look at.
    pub const ATTEND: u64 = 3;
}

/// Makes an IFC call for the running thread, as the gate does, except that `deadline` is on the
/// monotonic clock and a signal ends a wait with `INTERRUPTED`. A clone returns here too.
pub fn call(call: &Call) -> Reply {
    match call.op {
        _ if call.group() != Some(Group::Ifc) => Error::UNKNOWN_CALL.into(),
        ifc::SANDBOX => process::clone_guest(call, Cloning::Sandbox, Kept::Caller),
        ifc::FREEZE => process::clone_guest(call, Cloning::Replica, Kept::Caller),
        ifc::SANDBOX_BOOT => boot_sandbox(call).unwrap_or_else(Reply::from),
        _ if call.flags & flag::WAIT != 0 => thread::call_waiting(call),
        _ => host::request(call),
    }
}

/// Makes a `SANDBOX` or a `FREEZE` whose clones keep all of the process's threads.
pub fn call_keeping_threads(call: &Call) -> Reply {
    process::clone_guest(call, Cloning::Replica, Kept::All)
}

/// Answers the syscall that finds the gate.
pub fn find(version: u64) -> Result<u64> {
    if version == u64::from(gate::VERSION) { Ok(cpu::gate_address()) } else { Err(Errno::EINVAL) }
}

/// Makes a call that neither waits nor clones, and so needs none of the program's registers
/// saved. Returns the next [`step`].
pub extern "C" fn quick(call: Ptr<Call>, reply: Ptr<Reply>) -> u64 {
    let is_quick = |call: &Call| {
        call.group() == Some(Group::Ifc)
            && call.flags & flag::WAIT == 0
            && !matches!(call.op, ifc::SANDBOX | ifc::SANDBOX_BOOT | ifc::FREEZE)
    };
    let Some(call) = call.read().ok().filter(is_quick) else { return step::START };
    answer(reply, host::request(&call));
    if thread::needs_attention() { step::ATTEND } else { step::DONE }
}

/// Takes a call one [`step`] further, with the program's registers in the frame.
pub extern "C" fn slow() {
    let cpu::Registers { rdi, rsi, rax: step, rdx: deadline, .. } = cpu::with_frame(|frame| *frame);
    let mut next = (step::DONE, 0);
    if step != step::ATTEND {
        let reply = Ptr::<Call>::new(rdi).read().map_or(Error::FAULT.into(), |mut asked| {
            asked.deadline = match step {
                step::AGAIN => deadline,
                _ if asked.deadline == NEVER => NEVER,
                _ => time::after(asked.deadline),
            };
            next.1 = asked.deadline;
            call(&asked)
        });
        match reply.result() {
            Err(Error::INTERRUPTED) => next.0 = step::AGAIN,
            _ => answer(Ptr::new(rsi), reply),
        }
    }
    cpu::with_frame(|frame| (frame.rax, frame.rdx) = next);
    thread::before_return(false);
}

fn answer(to: Ptr<Reply>, reply: Reply) {
    if to.write(reply).is_err() {
        signal::raise(SIGSEGV);
    }
}

#[cold]
fn boot_sandbox(call: &Call) -> core::result::Result<Reply, Error> {
    let [options, options_len, args, args_len, env, env_len, ref unused @ ..] = call.args;
    let (args, mut env) = (strings(args, args_len)?, strings(env, env_len)?);
    if args.is_empty() || *unused != [0; 4] || call.flags & !flag::WAIT != 0 {
        return Err(Error::INVALID);
    }
    for default in MINIMAL_ENVIRONMENT {
        let name = default.split_inclusive(|&byte| byte == b'=').next().unwrap_or(default);
        if !env.iter().any(|given| given.starts_with(name)) {
            env.push(default.to_vec());
        }
    }
    let program = find_program(&args[0], &env)
        .and_then(|(file, path)| Ok(Plan::new(file, path, args.clone(), env.clone())?.name));
    let program = program.map_err(|errno| Error(errno.0.into()))?;
    let cwd = process::current().files.borrow().cwd();
    let record = Boot { program, args, env, cwd, options: boot::options(), ..Boot::default() };
    let record = record.encode();
    memory::write_back();
    let arguments = [options, options_len, host::address(&record[..]), record.len() as u64];
    Ok(host::request(&Call::new(seif_abi::process::SANDBOX_BOOT, arguments)))
}

/// Reads strings that each end in a zero byte.
fn strings(address: u64, len: u64) -> core::result::Result<Strings, Error> {
    if len.usize() > MAX_BOOT {
        return Err(Error::TOO_LARGE);
    }
    let mut bytes = alloc::vec![0_u8; len.usize()];
    // SAFETY: the destination is that long. The source is the program's, or `/dev/seif`'s heap.
    let copied = unsafe { cpu::copy(bytes.as_mut_ptr(), address as *const u8, bytes.len()) };
    match copied.map(|()| &bytes[..]).or(Err(Error::FAULT))? {
        [] => Ok(Vec::new()),
        [all @ .., 0] => Ok(all.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect()),
        _ => Err(Error::INVALID),
    }
}

/// Searches as `execvp` does, on the `PATH` that the child will have.
fn find_program(name: &[u8], env: &Strings) -> Result<(Executable, Vec<u8>)> {
    let open = |path: Vec<u8>| Executable::open(AT_FDCWD, &path, 0).map(|file| (file, path));
    if name.contains(&b'/') || name.is_empty() {
        return open(name.to_vec());
    }
    let folders = env.iter().find_map(|it| it.strip_prefix(b"PATH=")).unwrap_or_default();
    let mut failure = Errno::ENOENT;
    for folder in folders.split(|&byte| byte == b':') {
        match open([if folder.is_empty() { b"." } else { folder }, b"/", name].concat()) {
            Err(Errno::ENOENT | Errno::ENOTDIR) => {}
            Err(errno) => failure = errno,
            found => return found,
        }
    }
    Err(failure)
}
