//! Mapping an ELF file's segments.

use alloc::vec::Vec;

use seif_abi::boot::Reader;
use seif_abi::layout::PAGE;
use seif_abi::memory::{EXECUTE, FIXED, READ, WRITE};
use zerocopy::{FromBytes, IntoBytes};

use super::format::{Elf, Segment, Summary};
use crate::kernel::file::{Executable, Export};
use crate::kernel::memory::{self, AddressSpace, MappingTag};
use crate::platform::host::{FileHandle, Handle, OwnedFile};
use crate::platform::{Errno, Narrow, Result, UserPtr, bits_if};

/// Where a position-independent program goes, as on Linux without randomisation.
const PROGRAM_BASE: u64 = 0x5555_5555_4000;

/// An open ELF file.
pub struct Image {
    pub path: Vec<u8>,
    file: ImageFile,
    elf: Elf,
}

enum ImageFile {
    Opened(Executable),
    /// A handle that the parent opened and passed to this guest.
    Inherited(OwnedFile),
}

impl Image {
    pub fn new(path: Vec<u8>, file: Executable, elf: Elf) -> Self {
        Self { path, file: ImageFile::Opened(file), elf }
    }

    pub fn summary(&self) -> &Summary {
        &self.elf.summary
    }

    fn handle(&self) -> FileHandle {
        match &self.file {
            ImageFile::Opened(file) => file.handle,
            ImageFile::Inherited(file) => **file,
        }
    }

    pub fn export(&self, out: &mut Export) {
        out.handle(Handle::File(self.handle()));
        out.bytes(&self.path);
        out.bytes(self.elf.summary.as_bytes());
        out.bytes(self.elf.segments.as_bytes());
    }

    pub fn import(input: &mut Reader) -> Option<Self> {
        let file = ImageFile::Inherited(OwnedFile(FileHandle(input.word()?)));
        let path = input.bytes()?.to_vec();
        let summary = Summary::read_from_bytes(input.bytes()?).ok()?;
        let segments = input.bytes()?.chunks(size_of::<Segment>());
        let segments = segments.flat_map(Segment::read_from_bytes).collect();
        Some(Self { path, file, elf: Elf { summary, segments } })
    }

    /// Maps it where a main program goes, and returns what that adds to its addresses.
    pub fn map_as_program(&self, space: &mut AddressSpace) -> Result<u64> {
        let &Summary { relocatable, start, align, .. } = self.summary();
        let bias = PROGRAM_BASE.wrapping_sub(start) & !(align - 1);
        self.map_at(space, if relocatable == 0 { 0 } else { bias })
    }

    /// Maps it wherever there is room, and returns what that adds to its addresses.
    pub fn map_anywhere(&self, space: &mut AddressSpace) -> Result<u64> {
        let &Summary { relocatable, start, end, .. } = self.summary();
        if relocatable == 0 {
            return self.map_at(space, 0);
        }
        let reserved =
            memory::map(0, end - start, 0, 0, MappingTag::PLAIN, Some((self.handle(), 0)))?;
        self.map_at(space, reserved.wrapping_sub(start))
    }

    fn map_at(&self, space: &mut AddressSpace, bias: u64) -> Result<u64> {
        let tag = space.tag_for_file(&self.path);
        for segment in &self.elf.segments {
            self.map_segment(segment, bias, tag).or(Err(Errno::ENOMEM))?;
        }
        Ok(bias)
    }

    fn map_segment(&self, segment: &Segment, bias: u64, tag: MappingTag) -> Result {
        let bit = |flag, prot| bits_if(segment.flags & flag != 0, prot);
        let prot =
            bit(Segment::READ, READ) | bit(Segment::WRITE, WRITE) | bit(Segment::EXECUTE, EXECUTE);
        let address = segment.address.wrapping_add(bias);
        let end = address.checked_add(segment.memory_size + PAGE - 1).ok_or(Errno::ENOMEM)?;
        let (mut start, end) = (address & !(PAGE - 1), end & !(PAGE - 1));
        if segment.file_size != 0 {
            let data_end = address + segment.file_size;
            let file = Some((self.handle(), segment.offset & !(PAGE - 1)));
            let len = data_end.next_multiple_of(PAGE) - start;
            start = memory::map(start, len, prot, FIXED, tag, file)? + len;
            if segment.memory_size > segment.file_size && prot & WRITE != 0 {
                UserPtr::new(data_end).fill(0, (start - data_end).usize())?;
            }
        }
        if start < end {
            memory::map(start, end - start, prot, FIXED, MappingTag::PLAIN, None)?;
        }
        Ok(())
    }
}
