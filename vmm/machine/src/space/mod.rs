//! A guest's address space.

mod access;
mod calls;
mod paging;
mod reuse;
mod shared;

use std::ops::Range;
use std::sync::Arc;

use seif_abi::host::{Cost, MappedFile};
use seif_abi::memory::{EXECUTE, READ};

pub use reuse::Lineage;

use crate::bitmap::Bitmap;
use crate::frames::Frames;
use crate::library::Bank;
use crate::machine::Common;
use crate::ram::Ram;
use crate::regions::Regions;
use crate::supervisor::Flush;
use crate::tables::{Entry, Tables};
use crate::vm::{HostPage, VcpuPages, Vm};
use crate::windows::Windows;
use crate::{Error, PAGE, Result, SharedPage, Vcpu};

/// How many mappings the host describes in a page of its own memory.
const REGIONS_IN_A_PAGE: u64 = 32;

/// A guest's memory. It may be used while the guest runs, unless [`Self::is_flushing`].
pub struct Space {
    common: Arc<Common>,
    vm: Arc<Vm>,
    ram: Ram,
    tables: Tables,
    frames: Frames,
    regions: Regions,
    /// The parts of the library that the guest can reach.
    banks: Vec<Bank>,
    windows: Windows,
    history: reuse::History,
    /// Held while the guest keeps much of the host's memory from an earlier task.
    permit: Option<Arc<()>>,
    failure: Option<Error>,
    /// How many vCPUs it has been asked for, and how many flushes it has begun.
    vcpus: u64,
    pub(crate) flushes: u64,
}

impl Space {
    pub(crate) fn new(common: Arc<Common>, vm: Arc<Vm>) -> Result<Self> {
        Ok(Self {
            ram: Ram::new(vm.clone(), common.capacity),
            tables: Tables::new(vm.clone())?,
            frames: Frames::new(common.capacity),
            regions: Regions::default(),
            banks: Vec::new(),
            windows: Windows::new(vm.clone()),
            history: reuse::History::default(),
            permit: None,
            failure: None,
            vcpus: 1,
            flushes: 0,
            common,
            vm,
        })
    }

    /// The page that the guest's first vCPU shares with the host.
    pub fn shared_page(&self) -> SharedPage {
        SharedPage(self.vm.clone(), VcpuPages::FIRST)
    }

    /// Gives the guest a further vCPU. Whether or not that works, it serves no other task.
    pub fn add_vcpu(&mut self) -> Result<Vcpu> {
        self.vcpus += 1;
        Vcpu::new(self.common.clone(), self.vm.clone(), self.vcpus - 1, self.tables.add_vcpu()?)
    }

    /// Whether a flush needs [`Vcpu::flush`].
    pub fn has_several_vcpus(&self) -> bool {
        self.vcpus > 1
    }

    /// The bytes that the task should be charged for. They depend on nothing but what it and its
    /// ancestors have done, and may have grown after any use of the space.
    pub fn resident(&self) -> u64 {
        let frames = self.frames.used() + self.frames.spare();
        let regions = self.regions.len() as u64 / REGIONS_IN_A_PAGE;
        (frames.max(self.history.pinned) + self.tables.count() + regions) * PAGE
            + self.windows.overhead()
    }

    /// What the task should be charged for the files that it has mapped, or would with one more.
    pub fn mapped_cost(&self, more: Option<&dyn MappedFile>) -> Cost {
        self.regions.cost(more)
    }

    /// Gives the host the memory that the task has freed.
    pub fn trim(&mut self) {
        let released = self.frames.release().into_iter().try_for_each(|run| self.ram.release(run));
        self.check(released);
    }

    /// What has gone wrong on the host's side, if anything. The task cannot go on after that.
    pub fn take_failure(&mut self) -> Option<Error> {
        self.failure.take()
    }

    /// Whether the guest must exit before it relies on a change; see [`crate::Vcpu::prepare`].
    pub fn needs_flush(&self) -> bool {
        self.tables.needs_flush()
    }

    /// Does the flush that is due with no exit, if it is a small one under shadow paging. That costs a
    /// fraction of one by ring 0. No thread of the program may be running.
    pub fn flush_from_host(&mut self) {
        let stale = self.tables.stale_frames().filter(|_| !self.common.has_nested_paging());
        let Some(stale) = stale.filter(|it| it.iter().all(|&it| self.ram.may_renew(it))) else {
            return;
        };
        let mut frames = Bitmap::default();
        // KVM has forgotten those that the host has just had back.
        let runs = stale.iter().map(|&frame| frame..frame + 1);
        runs.filter(|run| self.ram.warm.has_any(run.clone())).for_each(|run| frames.insert(run));
        let flushed = frames.runs().try_for_each(|run| self.ram.renew(run)).and_then(|()| {
            self.tables.cancel_flush();
            self.close_windows_if_flushed()
        });
        self.check(flushed);
    }

    /// Whether ring 0 is rewriting page tables.
    pub fn is_flushing(&self) -> bool {
        Flush::is_running(&self.vm)
    }

    /// Says whether there is anything to flush, and if so hands the list to ring 0.
    pub(crate) fn begin_flush(&mut self) -> Result<bool> {
        let is_due = self.needs_flush();
        if is_due {
            self.tables.begin_flush(self.common.has_nested_paging())?;
            self.flushes += 1;
            self.close_windows_if_flushed()?;
        }
        Ok(is_due)
    }

    /// Maps the host's own code for ring 3, where the task has no page.
    pub(crate) fn map_code(&mut self, address: u64, code: &[u8]) -> Result<()> {
        self.tables.set(address, Entry::borrowed(HostPage::PROBE, READ | EXECUTE))?;
        let offset = HostPage::PROBE.offset();
        self.vm.memory.slice(offset..offset + PAGE).copy_from(code);
        Ok(())
    }

    /// The same, only while `run` runs. The task's memory is left as it was.
    pub(crate) fn with_code<T>(
        &mut self,
        address: u64,
        code: &[u8],
        run: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.map_code(address, code)?;
        let result = run(self);
        self.tables.set(address, Entry::ABSENT)?;
        result
    }

    /// Takes the pages of a range away, and leaves its regions.
    fn drop_pages(&mut self, range: Range<u64>) -> Result<()> {
        self.tables.clear(range, |entry| {
            if let Some(frames) = entry.frames() {
                self.ram.touch(frames.clone());
                self.frames.free(frames);
            }
        })?;
        if self.frames.has_too_many_spare() {
            self.trim();
        }
        Ok(())
    }

    fn attach_bank(&mut self, bank: &Bank) -> Result<()> {
        if !self.banks.contains(bank) {
            self.vm.attach_bank(bank)?;
            self.banks.push(bank.clone());
        }
        Ok(())
    }

    /// Keeps a failure for [`Self::take_failure`].
    pub(crate) fn check<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.failure = Some(error)).ok()
    }
}
