//! The host's reads and writes of a task's memory, with the task's own rights.

use std::ops::Range;

use seif_abi::Error;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::layout::HEAP_END;
use seif_abi::memory::{READ, WRITE};

use super::Space;
use super::shared::end_of;
use crate::{PAGE, size};

/// The longest buffer. Pages for it are taken before the task is charged for them.
const MAX_BUFFER: usize = 128 << 20;

impl GuestMemory for Space {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        for (address, part) in pieces(from, into.len())? {
            let into = &mut into[part];
            match self.translate(address, READ)? {
                Some(at) => drop(self.ram.bytes(at, into.len()).copy_to(into)),
                None => self.read_shared(address, into)?,
            }
        }
        Ok(())
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        for (address, part) in pieces(to, from.len())? {
            let Some(at) = self.translate(address, WRITE)? else {
                self.write_shared(address, &from[part])?;
                continue;
            };
            self.ram.touch(at / PAGE..at / PAGE + 1);
            self.ram.bytes(at, part.len()).copy_from(&from[part]);
        }
        Ok(())
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        pieces(to, len)?.try_for_each(|(address, _)| self.translate(address, WRITE).map(drop))
    }
}

impl Space {
    /// Where an address is in the task's own memory, or `None` if its page is a file's.
    fn translate(&mut self, address: u64, access: u32) -> Result<Option<u64>, Error> {
        let mut entry = self.tables.get(address);
        if entry.frames().is_none()
            && let Some(region) = self.regions.at(address)
            && let Some(file) = region.shared_file()
        {
            let is_there = region.allows(access) && address < end_of(region, file);
            return if is_there { Ok(None) } else { Err(Error::FAULT) };
        }
        if !entry.allows(access == WRITE) {
            self.page_in(address, access).or(Err(Error::FAULT))?;
            entry = self.tables.get(address);
        }
        match entry.frames() {
            _ if !entry.allows(access == WRITE) => Err(Error::FAULT),
            Some(frames) => Ok(Some(frames.start * PAGE + address % PAGE)),
            None if entry.is_library() => Ok(None),
            None => Err(Error::FAULT),
        }
    }

    fn write_shared(&self, address: u64, bytes: &[u8]) -> Result<(), Error> {
        let region = self.regions.at(address).ok_or(Error::FAULT)?;
        region.shared_file().ok_or(Error::FAULT)?.write_at(region.offset_of(address), bytes)
    }

    /// Reads the file and not its mapping, which would raise `SIGBUS` if the file had shrunk.
    fn read_shared(&self, address: u64, into: &mut [u8]) -> Result<(), Error> {
        let region = self.regions.at(address).ok_or(Error::FAULT)?;
        let source = region.source.as_ref().ok_or(Error::FAULT)?;
        let read = source.file.read_at(region.offset_of(address), into).or(Err(Error::FAULT))?;
        into[read..].fill(0);
        Ok(())
    }
}

/// The parts of a buffer that lie in one page each, by address and by place in the buffer.
fn pieces(
    start: UncheckedAddress,
    len: usize,
) -> Result<impl Iterator<Item = (u64, Range<usize>)>, Error> {
    if len > MAX_BUFFER || (len > 0 && start.0 > HEAP_END - len as u64) {
        return Err(Error::FAULT);
    }
    let mut done = 0;
    Ok(std::iter::from_fn(move || {
        let address = start.0 + done as u64;
        let part = done..len.min(done + size(PAGE - address % PAGE));
        done = part.end;
        (!part.is_empty()).then_some((address, part))
    }))
}
