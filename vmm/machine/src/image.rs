//! The runtime's image, loaded once for all guests of a machine.

use std::io::Cursor;
use std::ops::Range;
use std::sync::Arc;

use linux_loader::elf::{Elf64_Ehdr, Elf64_Phdr, PF_W, PF_X, PT_LOAD};
use linux_loader::loader::{Elf, KernelLoader};
use seif_abi::host::{Cost, MappedFile};
use seif_abi::layout::{RUNTIME, RUNTIME_END};
use seif_abi::memory::{EXECUTE, READ, WRITE};
use vm_memory::{ByteValued, GuestAddress, GuestMemoryMmap, GuestRegionMmap, MmapRegion};

use crate::library::{Library, Window};
use crate::regions::Source;
use crate::{Error, HUGE, PAGE, Result, size};

const MALFORMED: Error = Error::Unsupported("a well-formed runtime image");

pub(crate) struct Image {
    pub entry: u64,
    /// The addresses and protection of each segment.
    pub segments: Vec<(Range<u64>, u32)>,
    /// Its memory, from [`RUNTIME`] on.
    pub source: Arc<Source>,
}

impl Image {
    pub fn load(elf: &[u8], library: &Arc<Library>) -> Result<Self> {
        let header: Elf64_Ehdr = record(elf, 0)?;
        let mut segments = Vec::new();
        for index in 0..u64::from(header.e_phnum) {
            let part: Elf64_Phdr =
                record(elf, header.e_phoff + index * u64::from(header.e_phentsize))?;
            let flag = |theirs, ours| if part.p_flags & theirs != 0 { ours } else { 0 };
            if part.p_type == PT_LOAD {
                let unit = if part.p_flags & PF_W == 0 { HUGE } else { PAGE };
                let range = part.p_vaddr..(part.p_vaddr + part.p_memsz).next_multiple_of(unit);
                segments.push((range, READ | flag(PF_W, WRITE) | flag(PF_X, EXECUTE)));
            }
        }
        let end = segments.iter().map(|(range, _)| range.end).max();
        let len =
            end.filter(|end| (RUNTIME..=RUNTIME_END).contains(end)).ok_or(MALFORMED)? - RUNTIME;

        let (window, loaded) = library.add_bytes(len, |at| {
            let (prot, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE);
            // SAFETY: the window is that long, and is writable until this closure returns.
            let region = unsafe { MmapRegion::<()>::build_raw(at, size(len), prot, flags) }.ok()?;
            let region = GuestRegionMmap::new(region, GuestAddress(RUNTIME))?;
            let memory = GuestMemoryMmap::from_regions(vec![region]).ok()?;
            Elf::load(&memory, None, &mut Cursor::new(elf), None).ok()
        })?;
        let file = Arc::new(Loaded { library: library.clone(), window: window.clone() });
        let source = Source::in_library(file, window);
        Ok(Self { entry: loaded.ok_or(MALFORMED)?.kernel_load.0, segments, source })
    }
}

fn record<T: ByteValued + Default>(elf: &[u8], at: u64) -> Result<T> {
    let mut record = T::default();
    let bytes = elf.get(size(at)..size(at) + size_of::<T>()).ok_or(MALFORMED)?;
    record.as_mut_slice().copy_from_slice(bytes);
    Ok(record)
}

struct Loaded {
    library: Arc<Library>,
    window: Window,
}

impl MappedFile for Loaded {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::result::Result<usize, seif_abi::Error> {
        let rest = self.library.bytes(&self.window).offset(size(offset));
        Ok(rest.map_or(0, |rest| rest.copy_to(into)))
    }

    fn shareable(&self) -> Option<i32> {
        None
    }

    fn cost(&self) -> Option<(usize, Cost)> {
        None
    }
}
