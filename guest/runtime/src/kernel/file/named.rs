//! Ends of the host's pipes that have names. FIFOs, bound sockets and pseudo-terminals are made of
//! these, and reach the processes that share a `/tmp`.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::boot::kind;
use seif_abi::process::{CREATE, NEEDS_READER};
use seif_abi::task::Watch;

use super::{Export, Import};
use crate::platform::Result;
use crate::platform::host::{self, Handle, OwnedPipe, Pid, PipeHandle};

/// What a pipe is found by.
#[derive(Clone)]
pub struct PipeName {
    pub bytes: Vec<u8>,
    /// One of [`seif_abi::process::style`].
    pub style: u64,
}

/// An end that outlasts a rise, as a file in `/tmp` does. If the host has closed it, because other
/// tasks had the pipe too, it goes on with the pipe that has its name at the new label.
pub struct NamedEnd {
    name: PipeName,
    writes: bool,
    /// These are atomic so that they can change with no guard.
    handle: AtomicU64,
    /// The [`epoch`] in which the handle was last known to work.
    checked: AtomicU64,
}

/// A number that changes whenever the host may have closed the task's pipes.
fn epoch() -> u64 {
    host::task_id().wrapping_add(host::rises())
}

impl PipeName {
    pub fn new(style: u64, bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), style }
    }

    /// An end for use at once, and the pid of the pipe's maker. `ECONNREFUSED` if it has no reader.
    pub fn reach(&self) -> Result<(OwnedPipe, Pid)> {
        host::pipe::open(&self.bytes, self.style, true, NEEDS_READER, &[])
    }

    /// Opens an end, with the flags of [`seif_abi::process::OPEN`] and the record for a new pipe.
    pub fn open(&self, writes: bool, flags: u32, record: &[u8]) -> Result<NamedEnd> {
        let (end, _) = host::pipe::open(&self.bytes, self.style, writes, flags, record)?;
        Ok(NamedEnd::new(self.clone(), writes, core::mem::ManuallyDrop::new(end).0))
    }
}

impl NamedEnd {
    fn new(name: PipeName, writes: bool, handle: PipeHandle) -> Self {
        Self { name, writes, handle: handle.0.into(), checked: epoch().into() }
    }

    pub fn name(&self) -> &PipeName {
        &self.name
    }

    pub fn handle(&self) -> PipeHandle {
        let handle = PipeHandle(self.handle.load(Relaxed));
        if self.checked.swap(epoch(), Relaxed) != epoch()
            && handle.status().is_err()
            && let Ok(new) = self.name.open(self.writes, CREATE, &[])
        {
            self.handle.store(new.handle.swap(handle.0, Relaxed), Relaxed);
        }
        PipeHandle(self.handle.load(Relaxed))
    }

    /// Which of some events hold, and its edge. The ready event comes when it changes.
    pub fn poll(&self, events: u32) -> (u32, u64) {
        let watch = host::task::watch(Handle::Pipe(self.handle()), events);
        let mut watches = [Watch { kind: kind::PIPE_CHANGES, ..watch }];
        // It fails if none holds.
        let _ = host::task::poll(&mut watches, true);
        (watches[0].ready.into(), super::poll::edge_of(&watches[0]))
    }

    pub fn export(&self, out: &mut Export) {
        out.bytes(&self.name.bytes);
        out.word(self.name.style);
        out.word(self.writes);
        out.handle(Handle::Pipe(self.handle()));
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let (bytes, style, writes) = (input.bytes()?, input.word()?, input.word()? != 0);
        Some(Self::new(PipeName::new(style, bytes), writes, input.pipe()?))
    }
}

impl Drop for NamedEnd {
    fn drop(&mut self) {
        PipeHandle(*self.handle.get_mut()).close();
    }
}
