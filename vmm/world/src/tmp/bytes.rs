//! The bytes of a file in `/tmp`: pages on the heap, or a segment while the file is mapped shared.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::Errno;
use seif_monitor::{Charge, Resource};

use super::Pages;
use crate::failure::{Result, at_most};
use crate::shared::SizeLock;
use crate::{BLOCK, Guard};

/// How many bytes of a segment are copied between checkpoints.
const STEP: usize = 256 << 10;

#[derive(Debug)]
pub(crate) enum Bytes {
    Heap(Arc<Pages>),
    Segment(Segment),
}

/// A file of the host's memory, which guests map. They fill its holes with no call, so it has none
/// as far as its price goes. They cannot touch it beyond its size.
#[derive(Debug)]
pub(crate) struct Segment {
    file: Arc<File>,
    size: u64,
    sizes: SizeLock,
    pub descriptor: Charge,
}

impl Default for Bytes {
    fn default() -> Self {
        Self::Heap(Arc::default())
    }
}

impl Bytes {
    pub fn size(&self) -> u64 {
        match self {
            Self::Heap(pages) => pages.size(),
            Self::Segment(segment) => segment.size,
        }
    }

    /// The memory it takes.
    pub fn room(&self) -> u64 {
        match self {
            Self::Heap(pages) => pages.room(),
            Self::Segment(segment) => whole(segment.size),
        }
    }

    /// How much more it would take with these bytes written.
    pub fn room_needed(&self, bytes: Range<u64>) -> u64 {
        match self {
            Self::Heap(pages) => pages.room_needed(bytes),
            Self::Segment(_) => self.room_for_size(bytes.end),
        }
    }

    /// How much more it would take at this size.
    pub fn room_for_size(&self, size: u64) -> u64 {
        match self {
            Self::Heap(_) => 0,
            Self::Segment(_) => whole(size).saturating_sub(self.room()),
        }
    }

    /// How much more it would take as a segment.
    pub fn room_as_segment(&self) -> u64 {
        whole(self.size()).saturating_sub(self.room())
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let segment = match self {
            Self::Heap(pages) => return Ok(pages.read(offset, into)),
            Self::Segment(segment) => segment,
        };
        let len = at_most(segment.size.saturating_sub(offset), into.len());
        segment.file.read_exact_at(&mut into[..len], offset).or(Err(Errno::IO))?;
        Ok(len)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Heap(pages) => Arc::make_mut(pages).write(offset, bytes),
            Self::Segment(segment) => {
                segment.extend(offset + bytes.len() as u64)?;
                segment.file.write_all_at(bytes, offset).or(Err(Errno::NOSPC))?;
            }
        }
        Ok(())
    }

    /// As [`Pages::allocate`].
    pub fn allocate(&mut self, bytes: Range<u64>, keep_size: bool) -> Result<()> {
        match self {
            Self::Heap(pages) => Arc::make_mut(pages).allocate(bytes, keep_size),
            Self::Segment(_) if keep_size => {}
            Self::Segment(segment) => segment.extend(bytes.end)?,
        }
        Ok(())
    }

    pub fn resize(&mut self, size: u64) -> Result<()> {
        match self {
            Self::Heap(pages) => Arc::make_mut(pages).resize(size),
            Self::Segment(segment) => segment.resize(size)?,
        }
        Ok(())
    }

    /// What it holds now. That takes no more room than it does.
    pub fn snapshot(&self, guard: &mut Guard<'_>) -> Result<Arc<Pages>> {
        self.to_pages(|| guard.checkpoint())
    }

    /// Moves it to the heap, even if the task ends meanwhile. One that is rising may be ended from
    /// above, and those that it leaves behind can tell a segment by its price.
    pub fn unshare(&mut self, guard: &mut Guard<'_>) -> Result<()> {
        *self = Self::Heap(self.to_pages(|| guard.checkpoint().or(Ok(())))?);
        Ok(())
    }

    fn to_pages(&self, mut checkpoint: impl FnMut() -> Result<()>) -> Result<Arc<Pages>> {
        if let Self::Heap(pages) = self {
            return Ok(pages.clone());
        }
        let (mut pages, mut buffer) = (Pages::default(), vec![0; at_most(self.size(), STEP)]);
        for start in (0..self.size()).step_by(STEP) {
            checkpoint()?;
            let count = self.read(start, &mut buffer)?;
            pages.write_sparsely(start, &buffer[..count]);
        }
        pages.resize(self.size());
        Ok(Arc::new(pages))
    }

    /// Moves it to a segment, whose descriptor the task pays for.
    pub fn share(&mut self, guard: &mut Guard<'_>) -> Result<(Arc<File>, SizeLock)> {
        let pages = match self {
            Self::Heap(pages) => pages,
            Self::Segment(segment) => return Ok((segment.file.clone(), segment.sizes.clone())),
        };
        let descriptor = guard.who.account().pay_at(guard.who.label(), Resource::Descriptors, 1);
        let descriptor = descriptor.or(Err(Errno::NFILE))?;
        let file = Arc::new(File::from(memfd_create("seif-segment", MemfdFlags::CLOEXEC)?));
        let sizes = SizeLock::default();
        let mut segment = Segment { file: file.clone(), size: 0, sizes: sizes.clone(), descriptor };
        segment.resize(pages.size())?;
        for (offset, bytes) in pages.contents() {
            guard.checkpoint()?;
            file.write_all_at(bytes, offset).or(Err(Errno::NOMEM))?;
        }
        *self = Self::Segment(segment);
        Ok((file, sizes))
    }
}

impl Segment {
    fn extend(&mut self, size: u64) -> Result<()> {
        if size > self.size { self.resize(size) } else { Ok(()) }
    }

    fn resize(&mut self, size: u64) -> Result<()> {
        self.sizes.hold(|| rustix::fs::ftruncate(&*self.file, size))?;
        self.size = size;
        Ok(())
    }
}

fn whole(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}
