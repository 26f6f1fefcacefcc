//! The contents of a guest's frames.
//!
//! A frame that is not *dirty* holds its *background*: the bytes of the guest's base snapshot, or
//! zeros where there is none. Cloning copies the dirty frames, and wiping restores them.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::Advice;
use vm_memory::VolatileSlice;

use crate::bitmap::Bitmap;
use crate::error::During;
use crate::vm::{FIRST_SLOT, HOST_ROOM, Vm};
use crate::{BLOCK, Error, PAGE, Proceed, Result, size};

/// A snapshot of a guest's frames. It never changes, and guests see it copy-on-write.
pub(crate) struct Base {
    file: File,
    pub frames: u64,
}

pub(crate) struct Ram {
    vm: Arc<Vm>,
    capacity: u64,
    /// How many frames the guest's memory slots cover.
    attached: u64,
    wants_huge_pages: bool,
    pub base: Option<Arc<Base>>,
    /// With a base, page tables may know of more; see `Space::collect_dirty`.
    pub dirty: Bitmap,
    /// Frames that have a host page of their own.
    pub warm: Bitmap,
}

impl Ram {
    pub fn new(vm: Arc<Vm>, capacity: u64) -> Self {
        let (dirty, warm, attached) = (Bitmap::default(), Bitmap::default(), FIRST_SLOT / PAGE);
        Self { vm, capacity, attached, wants_huge_pages: false, base: None, dirty, warm }
    }

    /// Bytes of the task's memory, by their offset in it.
    pub fn bytes(&self, at: u64, len: usize) -> VolatileSlice<'_> {
        self.vm.memory.slice(HOST_ROOM + at..HOST_ROOM + at + len as u64)
    }

    /// Lets the guest reach the frames below `top`. Slots double, as KVM keeps a word per page.
    pub fn attach(&mut self, top: u64) -> Result<()> {
        if top > self.attached {
            let end = top.max(self.attached * 2).next_multiple_of(BLOCK).min(self.capacity);
            self.vm.attach_memory(offsets(self.attached..end))?;
            self.attached = end;
        }
        if top > BLOCK && !std::mem::replace(&mut self.wants_huge_pages, true) {
            // Without huge pages, small ones do.
            let _ = self.vm.memory.advise(offsets(BLOCK..self.capacity), Advice::LinuxHugepage);
        }
        Ok(())
    }

    /// Makes frames ready for a new use, as zeros.
    pub fn clear(&mut self, frames: Range<u64>) -> Result<()> {
        let is_zero = frames.start >= self.base_frames() && !self.dirty.has_any(frames.clone());
        self.claim(frames.clone())?;
        if !is_zero {
            self.zero(frames);
        }
        Ok(())
    }

    /// Notes that frames have been written, or are about to be.
    pub fn touch(&mut self, frames: Range<u64>) {
        self.dirty.insert(frames.clone());
        self.warm.insert(frames);
    }

    /// Lets `fill` write to frames that no page table leads to yet.
    pub fn fill<T>(&mut self, frames: Range<u64>, fill: impl FnOnce(&mut [u8]) -> T) -> T {
        let (at, len) = self.span(frames);
        // SAFETY: the range is mapped, and `self` is the host's only way to it. A guest could write
        // there only through a stale translation, and any bytes are valid.
        fill(unsafe { std::slice::from_raw_parts_mut(at, len) })
    }

    /// Gives frames back to the host. KVM and the processor forget their translations.
    pub fn release(&mut self, frames: Range<u64>) -> Result<()> {
        let range = offsets(frames.clone());
        self.vm.memory.advise(range, Advice::LinuxDontNeed).during("free a guest's memory")?;
        self.dirty.remove(frames.clone());
        self.warm.remove(frames);
        Ok(())
    }

    /// Whether a frame's background is zeros. A snapshot may hold what an ancestor has since erased, and a
    /// hostile guest does not wait for [`Self::renew`] to finish.
    pub fn may_renew(&self, frame: u64) -> bool {
        frame >= self.base_frames()
    }

    /// Moves frames to other host pages, so that KVM forgets its translations to them. A guest that uses
    /// them meanwhile may read their background, or lose a write; see [`Self::may_renew`].
    pub fn renew(&mut self, frames: Range<u64>) -> Result<()> {
        let kept = self.fill(frames.clone(), |bytes| bytes.to_vec());
        self.release(frames.clone())?;
        self.claim(frames.clone())?;
        self.fill(frames, |bytes| bytes.copy_from_slice(&kept));
        Ok(())
    }

    /// Puts the background back in every dirty frame, which keeps its host page.
    pub fn restore(&mut self) -> Result<()> {
        for run in std::mem::take(&mut self.dirty).runs() {
            let middle = self.base_frames().clamp(run.start, run.end);
            if let Some(base) = self.base.clone().filter(|_| middle > run.start) {
                self.fill(run.start..middle, |to| base.file.read_exact_at(to, run.start * PAGE))
                    .during("wipe a guest's memory")?;
            }
            self.zero(middle..run.end);
        }
        Ok(())
    }

    /// Drops all contents, for another background.
    pub fn rebase(&mut self, base: Option<Arc<Base>>) -> Result<()> {
        const ACTION: &str = "map a guest's memory";
        let memory = &self.vm.memory;
        if self.base.is_some() || self.wants_huge_pages || self.warm.count() > 0 {
            memory.replace(offsets(0..self.capacity), None).during(ACTION)?;
        }
        if let Some(base) = &base {
            memory.replace(offsets(0..base.frames), Some(base.file.as_fd())).during(ACTION)?;
        }
        (self.base, self.dirty, self.warm) = (base, Bitmap::default(), Bitmap::default());
        self.wants_huge_pages = false;
        Ok(())
    }

    /// Copies the frames in use, all below `top`, to a new base. The guest must not be running.
    pub fn snapshot(&self, in_use: &Bitmap, top: u64, proceed: Proceed) -> Result<Arc<Base>> {
        const ACTION: &str = "take a snapshot of a guest";
        let file = File::from(memfd_create("seif-snapshot", MemfdFlags::CLOEXEC).during(ACTION)?);
        file.set_len(top * PAGE).during(ACTION)?;
        for run in steps(in_use) {
            proceed().then_some(()).ok_or(Error::Interrupted)?;
            let (at, len) = self.span(run.clone());
            // SAFETY: the range is mapped, and nothing writes to it while the guest stands still.
            let bytes = unsafe { std::slice::from_raw_parts(at, len) };
            file.write_all_at(bytes, run.start * PAGE).during(ACTION)?;
        }
        Ok(Arc::new(Base { file, frames: top }))
    }

    /// Copies the dirty frames of a guest that stands still and has the same background.
    pub fn copy_from(&mut self, other: &Self, proceed: Proceed) -> Result<()> {
        for run in steps(&other.dirty) {
            proceed().then_some(()).ok_or(Error::Interrupted)?;
            self.claim(run.clone())?;
            let (at, len) = (run.start * PAGE, size((run.end - run.start) * PAGE));
            other.bytes(at, len).copy_to_volatile_slice(self.bytes(at, len));
        }
        Ok(())
    }

    /// Gives frames host pages. KVM then maps several on each of its own faults, not just one.
    fn claim(&mut self, frames: Range<u64>) -> Result<()> {
        self.attach(frames.end)?;
        if !self.warm.has_all(frames.clone()) {
            match self.vm.memory.advise(offsets(frames.clone()), Advice::LinuxPopulateWrite) {
                // Before Linux 5.14, pages come when they are touched.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
                result => result.during("get memory for a guest")?,
            }
        }
        self.touch(frames);
        Ok(())
    }

    fn zero(&mut self, frames: Range<u64>) {
        self.fill(frames, |bytes| bytes.fill(0));
    }

    fn span(&self, frames: Range<u64>) -> (*mut u8, usize) {
        let range = offsets(frames);
        (self.vm.memory.pointer(&range), size(range.end - range.start))
    }

    fn base_frames(&self) -> u64 {
        self.base.as_ref().map_or(0, |base| base.frames)
    }
}

fn offsets(frames: Range<u64>) -> Range<u64> {
    HOST_ROOM + frames.start * PAGE..HOST_ROOM + frames.end * PAGE
}

/// The runs of a set of frames, cut so that copying each takes about a millisecond.
fn steps(frames: &Bitmap) -> impl Iterator<Item = Range<u64>> {
    frames
        .runs()
        .flat_map(|run| run.clone().step_by(size(BLOCK)).map(move |at| at..run.end.min(at + BLOCK)))
}
