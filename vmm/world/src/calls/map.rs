//! Files for mappings. A mapping outlives its handle, so the task pays for what it keeps alive.

use std::borrow::Cow;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_abi::Error;
use seif_abi::host::MappedFile;

use super::Caller;
use super::transfer::read_slice;
use crate::Resource;
use crate::description::Object;
use crate::failure::{Result, fail, require};
use crate::host::HostFile;
use crate::layout::tree::Backing;
use crate::tmp::Pages;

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

/// What a task has paid for a mapped file.
#[derive(Debug)]
pub(crate) struct Loan {
    view: Weak<View>,
    descriptors: u64,
    disk: u64,
    /// A child has the mapping too. It may rise, so when it lets go is not the payer's to know.
    passed_on: AtomicBool,
}

impl Loan {
    pub fn pass_on(&self) {
        self.passed_on.store(true, Ordering::Relaxed);
    }

    fn is_passed_on(&self) -> bool {
        self.passed_on.load(Ordering::Relaxed)
    }

    /// The task has left the label at which it paid for the bytes.
    pub fn write_off(&mut self) {
        self.disk = 0;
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
        Ok(self.lend(view)?)
    }

    fn lend(&mut self, view: View) -> Result<Arc<View>> {
        let own = self.own.loans.iter().rev().filter(|loan| !loan.is_passed_on());
        if let Some(lent) = own.filter_map(|loan| loan.view.upgrade()).find(|v| v.is_same(&view)) {
            return Ok(lent);
        }
        let (descriptors, disk) =
            if let View::Tmp(pages) = &view { (0, pages.room()) } else { (1, 0) };
        require(self.afford_descriptors(descriptors).is_ok(), Errno::NOMEM)?;
        require(disk == 0 || self.guard.charge(Resource::Disk, disk), Errno::NOMEM)?;
        self.own.descriptors += descriptors;
        let view = Arc::new(view);
        let loan = Loan { view: Arc::downgrade(&view), descriptors, disk, passed_on: false.into() };
        self.own.loans.push(loan);
        Ok(view)
    }

    /// Takes back the loans for what is no longer mapped, or all of them.
    pub fn end_loans(&mut self, all: bool) {
        let is_over =
            |loan: &mut Loan| all || (!loan.is_passed_on() && loan.view.strong_count() == 0);
        for loan in self.own.loans.extract_if(.., is_over) {
            self.own.descriptors -= loan.descriptors;
            if loan.disk > 0 {
                self.guard.refund(Resource::Disk, loan.disk);
            }
        }
    }
}
