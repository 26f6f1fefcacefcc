//! The IFC calls that the gate's fast path declines, and the syscall that finds the gate.

use linux_raw_sys::general::SIGSEGV;
use seif_abi::{Call, Error, NEVER, Reply, flag};

use crate::kernel::process::clone::KeptThreads;
use crate::kernel::{Context, ifc, signal};
use crate::platform::cpu::Registers;
use crate::platform::cpu::gate::{self, step};
use crate::platform::host::ifc::IfcRequest;
use crate::platform::{Errno, Narrow, Result, Source, UserPtr, clock};
use crate::sched::before_return;

/// Answers the syscall that finds the gate.
pub fn find(version: u64) -> Result<u64> {
    let is_known = version == u64::from(seif_abi::gate::VERSION);
    if is_known { Ok(gate::address()) } else { Err(Errno::EINVAL) }
}

/// Takes the call in the running thread's registers one [`step`] further.
pub fn answer(cx: &mut Context) {
    if cx.scheduler.is_cancelled() {
        return before_return(cx, true);
    }
    let &Registers { rdi: call, rsi: reply_at, rax: step, rdx: mut deadline, .. } = cx.registers();
    let mut next = step::DONE;
    if step == step::START || step == step::AGAIN {
        let reply = make_call(cx, UserPtr::new(call), |timeout| {
            if step == step::START {
                deadline = if timeout == NEVER { NEVER } else { clock::after(timeout) };
            }
            deadline
        });
        if reply.result() == Err(Error::INTERRUPTED) {
            next = step::AGAIN;
        } else if UserPtr::new(reply_at).write(reply).is_err() {
            signal::raise(cx, SIGSEGV);
        }
    } else if step == step::BAD_REPLY {
        signal::raise(cx, SIGSEGV);
    }
    let registers = cx.registers_mut();
    (registers.rax, registers.rdx) = (next, deadline);
    before_return(cx, false);
}

/// `to_deadline` turns the program's timeout into a time on the monotonic clock.
fn make_call(cx: &mut Context, call: UserPtr<Call>, to_deadline: impl FnOnce(u64) -> u64) -> Reply {
    match IfcRequest::from_program(call) {
        Ok(IfcRequest::Plain { request, wait }) => ifc::call(cx, request, wait.map(to_deadline)),
        Ok(IfcRequest::Clone(request)) => ifc::clone(cx, &request, KeptThreads::Caller),
        Ok(IfcRequest::Boot(call)) => boot_sandbox(cx, &call),
        Err(error) => error.into(),
    }
}

fn boot_sandbox(cx: &mut Context, call: &Call) -> Reply {
    let [options, options_len, args, args_len, env, env_len, unused @ ..] = call.args;
    if unused != [0; 4] || call.flags & !flag::WAIT != 0 {
        return Error::INVALID.into();
    }
    let strings = |address, len: u64| Source::Program(UserPtr::new(address), len.usize());
    ifc::boot_sandbox(cx, [options, options_len], strings(args, args_len), strings(env, env_len))
}
