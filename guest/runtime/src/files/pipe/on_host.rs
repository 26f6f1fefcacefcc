//! Reading and writing a pipe that is on the host, by hypercall or through its ring.

use alloc::vec;

use seif_abi::process::{ATOMIC, IN_RING, MAPS, NAP, PEEK};
use seif_abi::{Error, NEVER};

use super::ring::{Rings, Unserved};
use super::{Ancillary, ReadMode, Received};
use crate::kernel::Context;
use crate::kernel::file::IoOptions;
use crate::platform::host::{Pid, PipeHandle};
use crate::platform::{Errno, Narrow, Result, Sink, Source, bits_if, clock};

/// The longest that bytes wait in a ring for a reader that naps, in nanoseconds.
const NAP_TIME: u64 = 2_000_000;
/// The room for an envelope that is tried first.
const USUAL_ENVELOPE: usize = 1024;

pub fn read(
    cx: &mut Context,
    handle: PipeHandle,
    mut into: Sink<'_>,
    options: IoOptions,
    ReadMode { peek, wants_ancillary, wants_pid }: ReadMode,
) -> Result<Received> {
    let (mut maps, mut may_nap) = (cx.memory.can_share() && !peek && !wants_pid, true);
    let mut room = if wants_ancillary { USUAL_ENVELOPE } else { 0 };
    loop {
        let may_spin = options.may_wait() && cx.scheduler.is_idle();
        let naps =
            match maps.then(|| cx.extensions.get::<Rings>().read(handle, &mut into, may_spin)) {
                Some(Ok(count)) => return Ok(Received::plain(count)),
                Some(Err(Unserved::Failed(errno))) => return Err(errno),
                Some(Err(Unserved::MustWait { .. })) if !options.may_wait() => {
                    return Err(Errno::EAGAIN);
                }
                Some(Err(Unserved::MustWait { naps })) => {
                    naps && may_nap && options.deadline == Some(NEVER)
                }
                Some(Err(Unserved::NoRing)) | None => false,
            };
        let flags = bits_if(peek, PEEK) | bits_if(maps, MAPS) | bits_if(naps, NAP);
        let deadline = if naps { Some(clock::after(NAP_TIME)) } else { options.deadline };
        let mut envelope = vec![0; room];
        let request = handle.receive(into.reborrow(), &mut envelope, flags);
        let reply = IoOptions { deadline, ..options }.send(cx, request);
        match reply.result() {
            Err(IN_RING) => maps = cx.extensions.get::<Rings>().map(handle, false).is_ok(),
            Err(Error::TIMED_OUT) if naps => may_nap = false,
            Err(Error::TOO_SMALL) => room = reply.values[0].usize(),
            Err(error) => return Err(options.errno(error.into())),
            Ok([count, whole, pid, len, _]) => {
                let ancillary = match len {
                    0 => Ancillary::default(),
                    _ => Ancillary::unpack(cx, &envelope[..len.usize()], peek),
                };
                let pid = (pid != 0).then_some(Pid(pid.i32()));
                return Ok(Received { count: count.usize(), whole: whole.usize(), pid, ancillary });
            }
        }
    }
}

/// Writes once. The ancillary data is taken if that succeeds.
pub fn write(
    cx: &mut Context,
    handle: PipeHandle,
    from: Source<'_>,
    options: IoOptions,
    ancillary: &mut Ancillary,
) -> Result<usize> {
    if !ancillary.is_empty() {
        // Other threads may change what the files are made of during a wait.
        let [count, ..] = options.wait(cx, |cx| handle.send(from, &ancillary.pack(cx)?).call())?;
        *ancillary = Ancillary::default();
        return Ok(count.usize());
    }
    let mut maps = cx.memory.can_share() && from.len() > 0;
    loop {
        let request = match maps.then(|| cx.extensions.get::<Rings>().write(handle, from)) {
            Some(Ok(count)) => return Ok(count),
            Some(Err(Unserved::Failed(errno))) => return Err(errno),
            Some(Err(Unserved::MustWait { .. })) if !options.may_wait() => {
                return Err(Errno::EAGAIN);
            }
            // This is only to wait, so the host need not copy much.
            Some(Err(Unserved::MustWait { .. })) => handle.write_mapping(from.take(ATOMIC)),
            Some(Err(Unserved::NoRing)) => handle.write_mapping(from),
            None => handle.write(from),
        };
        match options.send(cx, request).result() {
            Err(IN_RING) => maps = cx.extensions.get::<Rings>().map(handle, true).is_ok(),
            result => return Ok(result.map_err(|error| options.errno(error.into()))?[0].usize()),
        }
    }
}
