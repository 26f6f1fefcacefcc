//! Charging a task for its guest's memory and mapped files, and reaching that memory for a call.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use seif_abi::Error;
use seif_abi::host::{Cost, GuestMemory, UncheckedAddress};
use seif_monitor::{Account, Charge, Resource, Usage};

use crate::run::Run;
use crate::slot::Slot;
use crate::{Counts, Platform, Space};

/// Memory is charged in steps of this, so that few page faults need the ledger.
pub(crate) const STEP: u64 = 256 << 10;
/// What a task costs beside its guest: its thread's stack, and the host's records about it.
const TASK_PRICE: u64 = 64 << 10;
/// What a further vCPU costs beside its pages: its thread's stack, and KVM's records.
const VCPU_PRICE: u64 = 192 << 10;
/// A long buffer is paged in and copied in pieces of this size, and charged for after each.
const PIECE: usize = 256 << 10;

/// What all tasks of a run have used, for the report.
#[derive(Default)]
pub(crate) struct Totals {
    pub cpu: AtomicU64,
    memory: AtomicU64,
    peak_memory: AtomicU64,
    pub counts: Mutex<Counts>,
}

impl Totals {
    pub fn usage(&self) -> Usage {
        Usage { cpu: self.cpu.load(Relaxed), peak_memory: self.peak_memory.load(Relaxed) }
    }
}

/// What one task has paid for its guest.
pub(crate) struct GuestCharges {
    memory: Charge,
    descriptors: Charge,
    tmp: Charge,
    /// For its boot record, until the guest has read that.
    boot: Charge,
    /// For its further vCPUs: their number, and their memory.
    vcpus: Vec<[Charge; 2]>,
    /// How many descriptors a window counts for.
    window_price: u64,
    /// In bytes.
    pub resident: u64,
    pub peak: u64,
}

impl GuestCharges {
    pub fn new(account: &Account, window_price: u64) -> Self {
        use Resource::{Descriptors, Memory, Tmp};
        let [memory, descriptors, tmp, boot] =
            [Memory, Descriptors, Tmp, Memory].map(|it| account.empty(it));
        Self {
            memory,
            descriptors,
            tmp,
            boot,
            vcpus: Vec::new(),
            window_price,
            resident: 0,
            peak: 0,
        }
    }

    /// Pays for a guest before it is made, or says that the budget has no room.
    pub fn prepay(&mut self, resident: u64, mapped: Cost) -> bool {
        self.memory.resize(TASK_PRICE + resident).is_ok() && self.pay_for_mapped(mapped)
    }

    pub fn pay_for_mapped(&mut self, Cost { descriptors, tmp, windows }: Cost) -> bool {
        let descriptors = descriptors + windows * self.window_price;
        self.descriptors.resize(descriptors).and_then(|()| self.tmp.resize(tmp)).is_ok()
    }

    pub fn pay_for_boot(&mut self, bytes: usize) -> bool {
        self.boot.resize(bytes as u64).is_ok()
    }

    pub fn pay_for_vcpu(&mut self, account: &Account) -> seif_monitor::Result<()> {
        let count = account.hold(Resource::Vcpus, 1)?;
        self.vcpus.push([count, account.hold(Resource::Memory, VCPU_PRICE)?]);
        Ok(())
    }

    /// Turns what is held for mapped files into an amount that never comes back.
    pub fn forfeit_mapped(&mut self, account: &Account) -> seif_monitor::Result<()> {
        let (descriptors, tmp) = (self.descriptors.amount(), self.tmp.amount());
        self.pay_for_mapped(Cost::default());
        account.spend(Resource::Descriptors, descriptors)?;
        account.spend(Resource::Tmp, tmp)
    }

    /// Brings the charge for memory in line with the guest, or says that the task is out of it.
    pub fn update(&mut self, totals: &Totals, space: &mut impl Space) -> bool {
        if space.resident() == self.resident {
            return true;
        }
        if !self.cover(space.resident()) {
            space.trim();
            if !self.cover(space.resident()) {
                return false;
            }
        }
        self.record(totals, space.resident());
        true
    }

    pub fn record(&mut self, totals: &Totals, resident: u64) {
        let change = resident.wrapping_sub(std::mem::replace(&mut self.resident, resident));
        self.peak = self.peak.max(resident);
        let total = totals.memory.fetch_add(change, Relaxed).wrapping_add(change);
        totals.peak_memory.fetch_max(total, Relaxed);
    }

    fn cover(&mut self, resident: u64) -> bool {
        let (need, paid) = (TASK_PRICE + resident, self.memory.amount());
        let round = need.next_multiple_of(STEP);
        (need..=round + STEP).contains(&paid)
            || self.memory.resize(round).or_else(|_| self.memory.resize(need)).is_ok()
    }
}

/// A task's memory during a call. A long access fails as soon as the task cannot pay for the pages
/// that it touches, or has been stopped.
pub(crate) struct Memory<'a, P: Platform> {
    pub run: &'a Run<P>,
    pub slot: &'a Slot<P>,
    pub space: &'a mut P::Space,
    pub charges: &'a mut GuestCharges,
}

impl<P: Platform> Memory<'_, P> {
    fn in_pieces(
        &mut self,
        start: UncheckedAddress,
        len: usize,
        mut access: impl FnMut(
            &mut P::Space,
            UncheckedAddress,
            std::ops::Range<usize>,
        ) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for done in (0..len).step_by(PIECE) {
            if done > 0
                && !(self.slot.is_live() && self.charges.update(&self.run.totals, self.space))
            {
                return Err(Error::FAULT);
            }
            let address = start.0.checked_add(done as u64).ok_or(Error::FAULT)?;
            access(self.space, UncheckedAddress(address), done..len.min(done + PIECE))?;
        }
        Ok(())
    }
}

impl<P: Platform> GuestMemory for Memory<'_, P> {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        self.in_pieces(from, into.len(), |space, at, part| space.read(at, &mut into[part]))
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        self.in_pieces(to, from.len(), |space, at, part| space.write(at, &from[part]))
    }

    fn prepare(&mut self, to: UncheckedAddress, len: usize) -> Result<(), Error> {
        self.in_pieces(to, len, |space, at, part| space.prepare(at, part.len()))
    }

    fn read_vec(
        &mut self,
        from: UncheckedAddress,
        len: u64,
        limit: usize,
    ) -> Result<Vec<u8>, Error> {
        let len = usize::try_from(len).ok().filter(|&len| len <= limit).ok_or(Error::TOO_LARGE)?;
        let mut bytes = self.run.buffers.take(len).unwrap_or_else(|| vec![0; len]);
        self.read(from, &mut bytes).and(Ok(bytes))
    }
}
