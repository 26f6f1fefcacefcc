//! Files for mappings. A mapping outlives its handle, so the task pays for what it keeps alive.

use std::borrow::Cow;
use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_abi::Error;
use seif_abi::host::MappedFile;
use seif_label::Label;

use super::Caller;
use super::payment::LOAN;
use super::transfer::read_slice;
use crate::description::Object;
use crate::failure::{Result, fail, locked, require};
use crate::host::{HostFile, Identity};
use crate::layout::tree::Backing;
use crate::tmp::Pages;
use crate::{Guard, Resource};

const MAX_PINS: usize = 256;

#[derive(Debug)]
enum View {
    Host {
        file: Arc<HostFile>,
        shareable: bool,
    },
    /// A file of `/tmp`, as it was when it was mapped.
    Tmp(Arc<Pages>),
    Fixed(Arc<Cow<'static, [u8]>>),
}

impl View {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Host { file: a, .. }, Self::Host { file: b, .. }) => {
                (a.volume, a.identity()) == (b.volume, b.identity())
            }
            (Self::Tmp(a), Self::Tmp(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

impl MappedFile for View {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::result::Result<usize, Error> {
        match self {
            Self::Host { file, .. } => {
                file.read_at(offset, into).map_err(|error| Error::errno(error.raw_os_error()))
            }
            Self::Tmp(pages) => Ok(pages.read(offset, into)),
            Self::Fixed(bytes) => Ok(read_slice(bytes, offset, into)),
        }
    }

    fn shareable(&self) -> Option<i32> {
        match self {
            Self::Host { file, shareable: true } => Some(file.fd.as_raw_fd()),
            _ => None,
        }
    }
}

/// The first unchanging files to be mapped, which are mostly programs and their libraries. They stay
/// open, and are paid for once, so that a child needs no descriptors to rise.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    /// The first task's first label. Only tasks at it add files, so all may know which there are.
    pub label: OnceLock<Label>,
    views: Mutex<HashMap<(usize, Identity), Arc<View>>>,
}

/// A mapped file that a task keeps alive.
#[derive(Debug)]
pub(crate) struct Loan {
    view: Weak<View>,
    deposit: Arc<Deposit>,
    stake: Stake,
}

/// How one task pays for a mapped file.
#[derive(Debug)]
enum Stake {
    /// It mapped a host file, which counts among its own descriptors.
    Descriptor,
    /// It shares the deposit at this label.
    Deposit(Label),
    /// It has just inherited the mapping.
    Due,
    /// It rose as the only holder, and what it had paid stays spent.
    Prepaid,
}

/// The price of a mapped file. The first holder at each label pays it, and the last gets it back.
#[derive(Debug)]
struct Deposit {
    resource: Resource,
    amount: u64,
    holders: Mutex<HashMap<Label, u64>>,
    /// A child has the mapping too. It may rise, so when it lets go is not for the others to know.
    is_passed_on: AtomicBool,
}

/// Deposits that wait for a task at their label, since their last holder rose or was killed.
#[derive(Debug, Default)]
pub(crate) struct Refunds(Mutex<HashMap<(Label, Resource), u64>>);

impl Deposit {
    fn join(&self, refunds: &Refunds, guard: &mut dyn Guard) -> Option<Stake> {
        let (label, mut holders) = (guard.label(), locked(&self.holders));
        if !holders.contains_key(&label) {
            refunds.collect(label.clone(), self.resource, guard);
            guard.charge(self.resource, self.amount).then_some(())?;
        }
        *holders.entry(label.clone()).or_default() += 1;
        Some(Stake::Deposit(label))
    }

    fn leave(&self, label: &Label, refunds: &Refunds) {
        let mut holders = locked(&self.holders);
        let Some(count) = holders.get_mut(label) else { return };
        *count -= 1;
        if *count == 0 {
            holders.remove(label);
            if self.amount > 0 {
                *locked(&refunds.0).entry((label.clone(), self.resource)).or_default() +=
                    self.amount;
            }
        }
    }
}

impl Refunds {
    /// The task is at `label`.
    fn collect(&self, label: Label, resource: Resource, guard: &mut dyn Guard) {
        let amount = locked(&self.0).remove(&(label, resource));
        amount.into_iter().for_each(|amount| guard.refund(resource, amount));
    }
}

impl Loan {
    /// The same for a child, which has yet to pay.
    pub fn pass_on(&self) -> Self {
        self.deposit.is_passed_on.store(true, Ordering::Relaxed);
        Self { view: self.view.clone(), deposit: self.deposit.clone(), stake: Stake::Due }
    }

    fn is_passed_on(&self) -> bool {
        self.deposit.is_passed_on.load(Ordering::Relaxed)
    }
}

impl Caller<'_> {
    pub fn map(&mut self, handle: u64) -> Result<Arc<dyn MappedFile>> {
        self.verb = "mapping";
        let (object, access) = self.opened(handle)?;
        require(access.read, Errno::ACCESS)?;
        require(self.kind(&object)? == FileType::RegularFile, Errno::NODEV)?;
        let view = match self.behind(&object)? {
            Object::Host(file) => {
                let volume = &self.world.volumes[file.volume];
                View::Host { shareable: volume.stable && volume.label.secrecy().is_true(), file }
            }
            Object::Tmp(number) => View::Tmp(self.in_tmp(|tmp, _| tmp.pages(number).cloned())?),
            Object::Node(id) => match &self.world.tree[id].backing {
                Backing::File(bytes) => return Ok(Arc::new(View::Fixed(bytes.clone()))),
                _ => return fail(Errno::NODEV),
            },
            Object::Stdin(_) => {
                let fd = self.look_at_stdin()?.channel.fd.try_clone().map_err(|_| Errno::MFILE)?;
                View::Host { file: HostFile::new(fd, usize::MAX)?.into(), shareable: false }
            }
            _ => return fail(Errno::NODEV),
        };
        match self.pinned(&view) {
            Some(pinned) => Ok(pinned),
            None => Ok(self.lend(view)?),
        }
    }

    fn pinned(&mut self, view: &View) -> Option<Arc<View>> {
        let View::Host { file, shareable: true } = view else { return None };
        let Pins { label, views } = &self.world.pins;
        let (key, mut views) = ((file.volume, file.identity()), locked(views));
        let may_add = views.len() < MAX_PINS && label.get() == self.own.label.as_ref();
        if may_add && !views.contains_key(&key) {
            // They never take more than a small part of the descriptors that are left.
            let spare = 8 * (views.len() as u64 + 1);
            self.guard.charge(Resource::SharedDescriptors, spare + 1).then_some(())?;
            self.guard.refund(Resource::SharedDescriptors, spare);
            views.insert(key, Arc::new(View::Host { file: file.clone(), shareable: true }));
        }
        views.get(&key).cloned()
    }

    fn lend(&mut self, view: View) -> Result<Arc<View>> {
        let own = self.own.loans.iter().rev().filter(|loan| !loan.is_passed_on());
        if let Some(lent) = own.filter_map(|loan| loan.view.upgrade()).find(|v| v.is_same(&view)) {
            return Ok(lent);
        }
        require(self.afford_memory(LOAN).is_ok(), Errno::NOMEM)?;
        let (resource, amount) = match &view {
            View::Tmp(pages) => (Resource::Disk, pages.room()),
            _ => (Resource::SharedDescriptors, 1),
        };
        let (holders, is_passed_on) = Default::default();
        let deposit = Arc::new(Deposit { resource, amount, holders, is_passed_on });
        let stake = if resource == Resource::Disk {
            deposit.join(&self.world.refunds, self.guard).ok_or(Errno::NOMEM)?
        } else {
            require(self.afford_descriptors(1).is_ok(), Errno::NOMEM)?;
            self.own.descriptors += 1;
            Stake::Descriptor
        };
        let view = Arc::new(view);
        self.own.loans.push(Loan { view: Arc::downgrade(&view), deposit, stake });
        Ok(view)
    }

    /// Pays for the loans that the task has inherited, or brought to a new label.
    pub fn renew_loans(&mut self, has_moved: bool) -> Result<()> {
        let refunds = &self.world.refunds;
        for loan in &mut self.own.loans {
            match &loan.stake {
                Stake::Deposit(_) if has_moved && !loan.is_passed_on() => {
                    loan.stake = Stake::Prepaid
                }
                Stake::Deposit(label) if has_moved => {
                    loan.deposit.leave(label, refunds);
                    loan.stake = Stake::Due;
                }
                _ => {}
            }
        }
        for loan in self.own.loans.iter_mut().filter(|loan| matches!(loan.stake, Stake::Due)) {
            loan.stake = loan.deposit.join(refunds, self.guard).ok_or(Errno::NOMEM)?;
        }
        Ok(())
    }

    /// Takes back the loans for what is no longer mapped, or all of them.
    pub fn end_loans(&mut self, all: bool) {
        let is_over =
            |loan: &mut Loan| all || (!loan.is_passed_on() && loan.view.strong_count() == 0);
        for Loan { deposit, stake, .. } in self.own.loans.extract_if(.., is_over) {
            match stake {
                Stake::Descriptor => self.own.descriptors -= 1,
                Stake::Deposit(label) => {
                    deposit.leave(&label, &self.world.refunds);
                    // A task that has just been killed can take no refund.
                    if label == self.guard.label() {
                        self.world.refunds.collect(label, deposit.resource, self.guard);
                    }
                }
                Stake::Due | Stake::Prepaid => {}
            }
        }
    }
}
