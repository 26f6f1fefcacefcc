//! What is timed, in a process or a guest of its own. It prints its samples as JSON.

use std::hint::black_box;
use std::io::{self, Read, Write};
use std::process::Command;
use std::ptr::null_mut;
use std::time::Instant;

use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};
use seif_abi::{Call, Reply, ifc};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Result;
use super::gate::{self, Gate, call, input, leave, output};
use super::primitive::Case;
use super::samples::{self, Samples};

const SMALL: usize = 64;
const TRUE: &str = "/bin/true";
/// About how many bytes of a stream make one sample.
const BURST: usize = 4 << 20;
const BUSY_TASKS: u32 = 8;
const BUSY_CALLS: u32 = 500;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Workload {
    Getppid,
    Clock,
    Stat,
    /// Writes a page, makes it read-only, and makes it writable again, as a JIT does.
    Protect,
    Primitive(Case),
    PipeRoundTrip,
    RoundTrip,
    PipeStream {
        size: usize,
    },
    Stream {
        size: usize,
        batch: usize,
    },
    Fork,
    Spawn,
    Clone,
    Boot,
    /// Freezes. Each clone ends at once.
    Template,
    /// Freezes. Each clone says that it is there, and then waits for ever.
    IdleTemplate,
    Busy,
    /// Two tasks that only compute. The host times it, as `lockstep` has no real clock.
    Compute,
}

pub fn perform(order: &str) -> Result<String> {
    let (workload, count) = serde_json::from_str(order)?;
    let samples = match workload {
        Workload::Getppid => samples::take(count, 32, || {
            black_box(std::os::unix::process::parent_id());
            Ok(())
        }),
        Workload::Clock => samples::take(count, 32, || {
            black_box(Instant::now());
            Ok(())
        }),
        Workload::Stat => samples::take(count, 32, || Ok(std::fs::metadata(TRUE).map(drop)?)),
        Workload::Protect => protect(count),
        Workload::Primitive(case) => case.in_guest(count),
        Workload::PipeRoundTrip => pipe_exchange(count, SMALL, 1),
        Workload::PipeStream { size } => pipe_exchange(count, size, burst(size)),
        Workload::RoundTrip => round_trip(Gate::find()?, count),
        Workload::Stream { size, batch } => stream(Gate::find()?, count, size, batch),
        Workload::Fork => samples::take(count, 1, || wait(fork(|| Ok(()))?)),
        Workload::Spawn => samples::take(count, 1, || Ok(Command::new(TRUE).status().map(drop)?)),
        Workload::Clone | Workload::Boot => children(Gate::find()?, count, workload),
        Workload::Template | Workload::IdleTemplate => template(Gate::find()?, workload),
        Workload::Busy => busy(Gate::find()?, count),
        Workload::Compute => compute(Gate::find()?, count),
    };
    Ok(serde_json::to_string(&samples?)?)
}

fn protect(count: u32) -> Result<Samples> {
    let (read, both) = (MprotectFlags::READ, MprotectFlags::READ | MprotectFlags::WRITE);
    // SAFETY: the kernel chooses an address that nothing else uses.
    let page = unsafe { mmap_anonymous(null_mut(), 1, ProtFlags::WRITE, MapFlags::PRIVATE) }?;
    // SAFETY: the page is this function's alone, and is writable when it is written.
    samples::take(count, 1, || unsafe {
        page.cast::<u8>().write_volatile(1);
        Ok(mprotect(page, 1, read).and_then(|()| mprotect(page, 1, both))?)
    })
}

/// How many messages of a stream make one sample.
fn burst(size: usize) -> usize {
    (BURST / size).min(4096)
}

fn per_message(mut samples: Samples, messages: usize) -> Samples {
    samples.iter_mut().for_each(|sample| *sample /= messages as f64);
    samples
}

fn fork(child: impl FnOnce() -> Result<()>) -> Result<rustix::process::Pid> {
    // SAFETY: a workload has one thread.
    match unsafe { libc::fork() } {
        0 => leave(child()),
        pid => rustix::process::Pid::from_raw(pid.max(0)).ok_or(io::Error::last_os_error().into()),
    }
}

fn wait(child: rustix::process::Pid) -> Result<()> {
    rustix::process::waitpid(Some(child), rustix::process::WaitOptions::empty())?;
    Ok(())
}

/// Sends so many messages down a pipe, and gets a small one back.
fn pipe_exchange(count: u32, size: usize, messages: usize) -> Result<Samples> {
    let ((mut their_in, mut out), (mut back, mut their_out)) = (io::pipe()?, io::pipe()?);
    let mut data = vec![1; size];
    let child = fork(|| {
        while data[0] != 0 {
            (0..messages).try_for_each(|_| their_in.read_exact(&mut data))?;
            their_out.write_all(&data[..SMALL])?;
        }
        Ok(())
    })?;
    let mut exchange = |data: &[u8]| -> Result<()> {
        (0..messages).try_for_each(|_| out.write_all(data))?;
        Ok(back.read_exact(&mut [0; SMALL])?)
    };
    let samples = samples::take(count, 1, || exchange(&data))?;
    exchange(&vec![0; size])?;
    wait(child).and(Ok(per_message(samples, messages)))
}

fn round_trip(gate: Gate, count: u32) -> Result<Samples> {
    let (data, mut room, mut replies) = ([1; SMALL], [0; SMALL], [Reply::default(); 2]);
    let recv = gate::recv(&mut room);
    let child = gate.sandbox(&[], |parent| {
        let calls = [gate::send(parent, &data), recv];
        gate.make(&recv)?;
        loop {
            gate.batch(&calls, &mut replies)?;
        }
    })?;
    let calls = [gate::send(child, &data), recv];
    let samples = samples::take(count, 1, || gate.batch(&calls, &mut replies));
    gate.make(&Call::new(ifc::KILL, [child])).and(samples)
}

/// Like [`pipe_exchange`], with `batch` messages to a call.
fn stream(gate: Gate, count: u32, size: usize, batch: usize) -> Result<Samples> {
    let (data, mut room) = (vec![1; size], vec![0; size * batch]);
    let (calls, mut replies) = (burst(size) / batch, vec![Reply::default(); batch]);
    let recvs: Vec<_> = room.chunks_mut(size).map(gate::recv).collect();
    let child = gate.sandbox(&[], |parent| {
        loop {
            (0..calls).try_for_each(|_| gate.batch(&recvs, &mut replies))?;
            gate.make(&gate::send(parent, &data[..SMALL]))?;
        }
    })?;
    let sends = vec![gate::send(child, &data); batch];
    let samples = samples::take(count, 1, || {
        (0..calls).try_for_each(|_| gate.batch(&sends, &mut replies))?;
        gate.make(&recvs[0]).map(drop)
    })?;
    gate.make(&Call::new(ifc::KILL, [child])).and(Ok(per_message(samples, calls * batch)))
}

/// The options of a child that can be joined.
fn joinable() -> ifc::Sandbox {
    let [address, len] = input(b"public");
    ifc::Sandbox { result: ifc::Text { address, len }, ..ifc::Sandbox::default() }
}

fn children(gate: Gate, count: u32, workload: Workload) -> Result<Samples> {
    let (options, program) = (joinable(), format!("{TRUE}\0"));
    let boot = call(ifc::SANDBOX_BOOT, &[&input(options.as_bytes()), &input(program.as_bytes())]);
    samples::take(count, 1, || match workload {
        Workload::Boot => gate.join(gate.make(&boot)?[0]),
        _ => gate.join(gate.sandbox(options.as_bytes(), |_| Ok(()))?),
    })
}

fn template(gate: Gate, workload: Workload) -> Result<Samples> {
    let [host, ..] = gate.make(&Call::new(ifc::FREEZE, []))?;
    leave(match workload {
        Workload::Template => Ok(()),
        _ => gate.batch(&[gate::send(host, &[]), gate::recv(&mut [])], &mut [Reply::default(); 2]),
    })
}

fn compute(gate: Gate, millions: u32) -> Result<Samples> {
    let work = |_| {
        // Each step waits for the last, and none touches memory, so its speed is steady.
        let step = |hash: u64, n: u64| (hash ^ n).wrapping_mul(hash | 1);
        black_box((0..u64::from(millions) * 1_000_000).fold(black_box(1), step));
        Ok(())
    };
    (0..2).try_for_each(|_| gate.sandbox(&[], work).map(drop)).and(Ok(Samples::new()))
}

/// The time for each call, when more tasks than cores call as fast as they can.
fn busy(gate: Gate, count: u32) -> Result<Samples> {
    let (options, mut room) = (joinable(), [0; SMALL]);
    let get_label = call(ifc::GET_LABEL, &[&output(&mut room)]);
    let work = |_| (0..BUSY_CALLS).try_for_each(|_| gate.make(&get_label).map(drop));
    let samples = samples::take(count, 1, || {
        let start = |_| gate.sandbox(options.as_bytes(), work);
        let children: Vec<_> = (0..BUSY_TASKS).map(start).collect::<Result<_>>()?;
        children.into_iter().try_for_each(|child| gate.join(child))
    })?;
    Ok(per_message(samples, (BUSY_TASKS * BUSY_CALLS) as usize))
}
