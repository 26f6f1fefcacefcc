//! How much the files at one label may grow on one of the host's file systems.
//!
//! Only a task that may modify a mount changes its quota, so the quota has the mount's label. A
//! price follows from what tasks did, never from how the host laid the blocks out.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustix::fs::{FileType, Stat, fstat};
use rustix::io::{Errno, Result};
use seif_label::Label;
use seif_monitor::{Charges, Credentials, Modify, Permit, Read, Resource, Write};

use super::extents::data_bytes;
use super::{HostFile, Identity, Proc};
use crate::shared::{Shared, SizeLock};
use crate::{BLOCK, Guard};

/// What the record of a changed file costs in memory.
const RECORD_PRICE: u64 = 128;

/// The default has no limit. Each change is made with the books locked, so that they stay true.
#[derive(Clone, Debug, Default)]
pub(crate) struct Quota {
    books: Option<Arc<Shared<Books>>>,
    pub sizes: SizeLock,
}

#[derive(Debug)]
struct Books {
    /// What there was at first, and what is left.
    size: u64,
    bytes: u64,
    names: u64,
    /// The regular files that are open, or have been changed.
    files: BTreeMap<Identity, Usage>,
    /// How many of them have been changed, and what has been paid for their records.
    changed: u64,
    paid: Charges,
}

/// The price and the reach are known once the file has been changed or removed.
#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    /// At least what its data takes, and at most its reach in whole blocks.
    price: u64,
    /// Its size, or how far it has been allocated beyond that.
    reach: u64,
    claims: u64,
    is_changed: bool,
    /// It has been mapped so that its holes can be filled with no call, so they are not free.
    is_dense: bool,
    is_removed: bool,
}

/// Keeps an open file's price from coming back when its last name goes.
#[derive(Debug)]
pub(crate) struct Claim {
    books: Arc<Shared<Books>>,
    file: Identity,
    /// All who share the description may write to the mount.
    permit: Permit<Write>,
}

/// A quota, as a task that may modify its mount uses it.
pub(crate) struct Spender<'a> {
    quota: &'a Quota,
    proc: &'a Proc,
    pub permit: Permit<Modify>,
    who: Credentials,
}

impl Quota {
    pub fn new(label: Label, bytes: u64, names: u64) -> Self {
        let books = Books {
            size: bytes,
            bytes,
            names,
            files: BTreeMap::new(),
            changed: 0,
            paid: Charges::default(),
        };
        Self { books: Some(Arc::new(Shared::new(label, books))), sizes: SizeLock::default() }
    }

    pub fn is_limited(&self) -> bool {
        self.books.is_some()
    }

    /// Its size and what is left, in blocks. Removing older files can make it larger.
    pub fn blocks(&self, reader: &Permit<Read>) -> Option<[u64; 2]> {
        let bytes = self.books.as_ref()?.read(reader, |it| [it.size.max(it.bytes), it.bytes]);
        Some(bytes.map(|bytes| bytes / BLOCK))
    }

    pub fn claim(&self, file: &HostFile, permit: Permit<Write>) -> Option<Claim> {
        let books = self.books.clone().filter(|_| file.kind() == FileType::RegularFile)?;
        books.write(&permit, |books| {
            // One with no name and no record has been given back already.
            let is_removed = fstat(&file.fd).unwrap_or(file.stat).st_nlink == 0;
            let usage = books.files.get(&file.identity()).copied();
            let usage = usage.unwrap_or(Usage { is_removed, ..Usage::default() });
            books.record(file.identity(), Usage { claims: usage.claims + 1, ..usage });
        });
        Some(Claim { books, file: file.identity(), permit })
    }

    /// Lets `act` write up to `len` bytes of a stream, which are never given back. The result has
    /// the quota's label.
    pub fn stream(
        &self,
        permit: &Permit<Write>,
        len: usize,
        act: impl FnOnce() -> Result<usize>,
    ) -> Result<usize> {
        let Some(books) = &self.books else { return act() };
        let mut result = Err(Errno::NOSPC);
        books.write(permit, |books| {
            if len as u64 <= books.bytes {
                result = act().inspect(|&count| books.bytes -= count as u64);
            }
        });
        result
    }

    pub fn spender<'a>(
        &'a self,
        permit: Permit<Modify>,
        proc: &'a Proc,
        guard: &Guard<'_>,
    ) -> Spender<'a> {
        Spender { quota: self, proc, permit, who: guard.who.clone() }
    }
}

impl Spender<'_> {
    /// Lets `act` write or allocate `len` bytes of a file, at `start` or at its end.
    pub fn fill<T>(
        &self,
        file: &HostFile,
        start: Option<u64>,
        len: u64,
        act: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.with_books(Some(file), act, |books, act| {
            let old = self.usage(books, file);
            let start = start.unwrap_or(old.reach);
            let end = start.saturating_add(len);
            let (touched, reach) = (whole(end) - start / BLOCK * BLOCK, old.reach.max(end));
            let price = old.price_for(touched, reach);
            let left = books.bytes.checked_sub(price - old.price).ok_or(Errno::NOSPC)?;
            let result = act()?;
            books.bytes = left;
            books.record(file.identity(), Usage { price, reach, is_changed: true, ..old });
            Ok(result)
        })
    }

    /// Lets `act` set a file's size. A hole is free.
    pub fn resize<T>(
        &self,
        file: &HostFile,
        size: u64,
        act: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.with_books(
            Some(file),
            || self.quota.sizes.hold(act),
            |books, act| {
                let (old, shrinks) =
                    (self.usage(books, file), size < fstat(&file.fd)?.st_size.cast_unsigned());
                let reach = if shrinks { size } else { old.reach.max(size) };
                let price = old.price_for(0, reach);
                let left =
                    books.bytes.saturating_add(old.price).checked_sub(price).ok_or(Errno::NOSPC)?;
                let result = act()?;
                books.bytes = left;
                books.record(file.identity(), Usage { price, reach, is_changed: true, ..old });
                Ok(result)
            },
        )
    }

    /// Pays for a file's holes, now and from now on.
    pub fn fill_holes(&self, file: &HostFile) -> Result<()> {
        self.with_books(
            Some(file),
            || Ok(()),
            |books, _| {
                let old = Usage { is_changed: true, is_dense: true, ..self.usage(books, file) };
                let price = old.price_for(0, old.reach);
                books.bytes = books.bytes.checked_sub(price - old.price).ok_or(Errno::NOSPC)?;
                books.record(file.identity(), Usage { price, ..old });
                Ok(())
            },
        )
    }

    /// Lets `act` make a name, which costs a block. `file` is what it names, if that exists.
    pub fn add_name<T>(
        &self,
        file: Option<&HostFile>,
        act: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.with_books(None, act, |books, act| {
            let left = books.bytes.checked_sub(BLOCK).zip(books.names.checked_sub(1));
            let left = left.ok_or(Errno::NOSPC)?;
            let result = act()?;
            (books.bytes, books.names) = left;
            if let Some(usage) = file.and_then(|file| books.files.get_mut(&file.identity())) {
                usage.is_removed = false;
            }
            Ok(result)
        })
    }

    /// Lets `act` remove or replace a name in a folder.
    pub fn drop_name(
        &self,
        folder: &HostFile,
        name: &[u8],
        act: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.with_books(None, act, |books, act| {
            let Ok(file) = folder.child(name) else { return act() };
            act()?;
            let links = fstat(&file.fd).map_or(file.stat.st_nlink, |stat| stat.st_nlink);
            if links < file.stat.st_nlink {
                books.give_back(BLOCK);
                books.names += 1;
            }
            if links == 0 && file.kind() == FileType::RegularFile {
                let usage = self.usage_as_of(books, &file, &file.stat);
                books.record(file.identity(), Usage { is_removed: true, ..usage });
            }
            Ok(())
        })
    }

    fn usage(&self, books: &Books, file: &HostFile) -> Usage {
        let known = books.files.get(&file.identity()).copied().filter(|it| it.is_changed);
        known
            .unwrap_or_else(|| self.usage_as_of(books, file, &fstat(&file.fd).unwrap_or(file.stat)))
    }

    /// A file that no task has changed is measured. One with no name has been given back already,
    /// unless it has a record.
    fn usage_as_of(&self, books: &Books, file: &HostFile, stat: &Stat) -> Usage {
        let known = books.files.get(&file.identity()).copied().unwrap_or_default();
        let reach = stat.st_size.cast_unsigned();
        match stat.st_nlink {
            _ if known.is_changed => known,
            0 => Usage { reach, is_removed: true, ..known },
            _ => Usage { price: whole(data_bytes(&file.fd, stat, self.proc)), reach, ..known },
        }
    }

    /// Runs `act` through `account` if there is a limit. A file that is to change is paid for first.
    fn with_books<T, F: FnOnce() -> Result<T>>(
        &self,
        changes: Option<&HostFile>,
        act: F,
        account: impl FnOnce(&mut Books, F) -> Result<T>,
    ) -> Result<T> {
        let Some(books) = &self.quota.books else { return act() };
        books.modify(&self.permit, |books| {
            let pay = |books: &mut Books, more: bool| {
                let (by, price) =
                    (self.who.account(), (books.changed + u64::from(more)) * RECORD_PRICE);
                books.paid.resize(by, self.permit.label(), Resource::Memory, price)
            };
            let is_known =
                |file: &HostFile| books.files.get(&file.identity()).is_some_and(|it| it.is_changed);
            let is_new = changes.is_some_and(|file| !is_known(file));
            pay(books, is_new).or(Err(Errno::NOMEM))?;
            let result = account(books, act);
            let _ = pay(books, false);
            result
        })
    }
}

impl Usage {
    /// Its price at a new reach, with so many more bytes written.
    fn price_for(&self, written: u64, reach: u64) -> u64 {
        let written = if self.is_dense { u64::MAX } else { written };
        self.price.saturating_add(written).min(whole(reach))
    }
}

impl Books {
    fn record(&mut self, file: Identity, usage: Usage) {
        let is_gone = usage.claims == 0 && usage.is_removed;
        if is_gone {
            self.give_back(usage.price);
        }
        let is_kept = !is_gone && (usage.claims > 0 || usage.is_changed);
        let old = if is_kept { self.files.insert(file, usage) } else { self.files.remove(&file) };
        self.changed += u64::from(is_kept && usage.is_changed);
        self.changed -= u64::from(old.is_some_and(|old| old.is_changed));
    }

    fn give_back(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.books.write(&self.permit, |books| {
            if let Some(&usage) = books.files.get(&self.file) {
                books.record(self.file, Usage { claims: usage.claims - 1, ..usage });
            }
        });
    }
}

/// Rounded up to blocks.
fn whole(bytes: u64) -> u64 {
    bytes.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX)
}
