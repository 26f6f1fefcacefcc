//! Mapping an ELF file's segments.

use alloc::vec::Vec;

use seif_abi::boot::{Reader, Writer};
use seif_abi::layout::PAGE;
use seif_abi::{file, memory as abi};
use zerocopy::{FromBytes, IntoBytes};

use super::format::{Elf, Segment, Summary};
use crate::errno::{Errno, Result};
use crate::fs::Executable;
use crate::host;
use crate::memory::{self, Tag};
use crate::num::Narrow;
use crate::user::Ptr;

/// Where a position-independent program goes, as on Linux without randomisation.
const PROGRAM_BASE: u64 = 0x5555_5555_4000;

/// An open ELF file.
pub struct Image {
    pub path: Vec<u8>,
    file: Source,
    elf: Elf,
}

enum Source {
    Opened(Executable),
    /// A handle that the parent opened and passed to this guest.
    Inherited(u64),
}

impl Drop for Source {
    fn drop(&mut self) {
        if let Self::Inherited(handle) = *self {
            let _ = host::call(file::CLOSE, [handle]);
        }
    }
}

impl Image {
    pub fn new(path: Vec<u8>, file: Executable, elf: Elf) -> Self {
        Self { path, file: Source::Opened(file), elf }
    }

    pub fn summary(&self) -> &Summary {
        &self.elf.summary
    }

    pub fn handle(&self) -> u64 {
        match &self.file {
            Source::Opened(file) => file.handle(),
            Source::Inherited(handle) => *handle,
        }
    }

    pub fn export(&self, out: &mut Writer) {
        out.word(self.handle());
        out.bytes(&self.path);
        out.bytes(self.elf.summary.as_bytes());
        out.bytes(self.elf.segments.as_bytes());
    }

    pub fn import(input: &mut Reader) -> Option<Self> {
        let (file, path) = (Source::Inherited(input.word()?), input.bytes()?.to_vec());
        let summary = Summary::read_from_bytes(input.bytes()?).ok()?;
        let segments = input.bytes()?.chunks(size_of::<Segment>());
        let segments = segments.flat_map(Segment::read_from_bytes).collect();
        Some(Self { path, file, elf: Elf { summary, segments } })
    }

    /// Maps it where a main program goes, and returns what that adds to its addresses.
    pub fn map_as_program(&self) -> Result<u64> {
        let &Summary { relocatable, start, align, .. } = self.summary();
        let bias = PROGRAM_BASE.wrapping_sub(start) & !(align - 1);
        self.map_at(if relocatable == 0 { 0 } else { bias })
    }

    /// Maps it wherever there is room, and returns what that adds to its addresses.
    pub fn map_anywhere(&self) -> Result<u64> {
        let &Summary { relocatable, start, end, .. } = self.summary();
        if relocatable == 0 {
            return self.map_at(0);
        }
        self.map_at(memory::map(0, end - start, 0, 0, Tag::PLAIN, None)?.wrapping_sub(start))
    }

    fn map_at(&self, bias: u64) -> Result<u64> {
        let tag = Tag::named(&self.path);
        for segment in &self.elf.segments {
            self.map_segment(segment, bias, tag).or(Err(Errno::ENOMEM))?;
        }
        Ok(bias)
    }

    fn map_segment(&self, segment: &Segment, bias: u64, tag: Tag) -> Result {
        let bit = |flag, prot| if segment.flags & flag == 0 { 0 } else { prot };
        let prot = bit(Segment::READ, abi::READ)
            | bit(Segment::WRITE, abi::WRITE)
            | bit(Segment::EXECUTE, abi::EXECUTE);
        let address = segment.address.wrapping_add(bias);
        let end = address.checked_add(segment.memory_size + PAGE - 1).ok_or(Errno::ENOMEM)?;
        let (mut start, end) = (address & !(PAGE - 1), end & !(PAGE - 1));
        if segment.file_size != 0 {
            let data_end = address + segment.file_size;
            let file = Some((self.handle(), segment.offset & !(PAGE - 1)));
            let len = data_end.next_multiple_of(PAGE) - start;
            start = memory::map(start, len, prot, abi::FIXED, tag, file)? + len;
            if segment.memory_size > segment.file_size && prot & abi::WRITE != 0 {
                Ptr::<u8>::new(data_end).clear((start - data_end).usize())?;
            }
        }
        if start < end {
            memory::map(start, end - start, prot, abi::FIXED, Tag::PLAIN, None)?;
        }
        Ok(())
    }
}
