//! How much the files at one label may grow on one of the host's file systems.
//!
//! Only a task that may modify a mount changes its quota, so the quota has the mount's label. A
//! price follows from what tasks did, never from how the host laid the blocks out.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use rustix::fs::{FileType, Stat, fstat};
use rustix::io::{Errno, Result};

use super::{HostFile, Identity};
use crate::BLOCK;
use crate::failure::locked;

/// The default has no limit. Each change is made with the books locked, so that they stay true.
#[derive(Clone, Debug, Default)]
pub(crate) struct Quota(Option<Arc<Mutex<Books>>>);

#[derive(Debug)]
struct Books {
    /// What is left.
    bytes: u64,
    names: u64,
    /// The regular files that are open, or have been changed.
    files: HashMap<Identity, Usage>,
}

#[derive(Clone, Copy, Debug)]
struct Usage {
    /// At least what its data takes, and at most its reach in whole blocks.
    price: u64,
    /// Its size, or how far it has been allocated beyond that.
    reach: u64,
    claims: u64,
    is_changed: bool,
    is_removed: bool,
}

/// Keeps an open file's price from coming back when its last name goes.
#[derive(Debug)]
pub(crate) struct Claim(Arc<Mutex<Books>>, Identity);

impl Quota {
    pub fn new(bytes: u64, names: u64) -> Self {
        Self(Some(Arc::new(Mutex::new(Books { bytes, names, files: HashMap::new() }))))
    }

    pub fn is_limited(&self) -> bool {
        self.0.is_some()
    }

    pub fn claim(&self, file: &HostFile) -> Option<Claim> {
        let books = self.0.as_ref().filter(|_| file.kind() == FileType::RegularFile)?;
        let mut own = locked(books);
        let usage = own.usage(file).ok()?;
        own.record(file.identity(), Usage { claims: usage.claims + 1, ..usage });
        Some(Claim(books.clone(), file.identity()))
    }

    /// Lets `act` write up to `len` bytes that are never given back.
    pub fn stream(&self, len: usize, act: impl FnOnce() -> Result<usize>) -> Result<usize> {
        let Some(mut books) = self.0.as_deref().map(locked) else { return act() };
        books.bytes.checked_sub(len as u64).ok_or(Errno::NOSPC)?;
        act().inspect(|&count| books.bytes -= count as u64)
    }

    /// Lets `act` write or allocate `len` bytes of a file, at `start` or at its end.
    pub fn fill<T>(
        &self,
        file: &HostFile,
        start: Option<u64>,
        len: u64,
        act: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(mut books) = self.0.as_deref().map(locked) else { return act() };
        let old = books.usage(file)?;
        let start = start.unwrap_or(old.reach);
        let end = start.saturating_add(len);
        let (touched, reach) = (whole(end) - start / BLOCK * BLOCK, old.reach.max(end));
        let price = old.price.saturating_add(touched).min(whole(reach));
        let left = books.bytes.checked_sub(price - old.price).ok_or(Errno::NOSPC)?;
        let result = act()?;
        books.bytes = left;
        books.record(file.identity(), Usage { price, reach, is_changed: true, ..old });
        Ok(result)
    }

    /// Lets `act` set a file's size. A hole is free.
    pub fn resize<T>(
        &self,
        file: &HostFile,
        size: u64,
        act: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(mut books) = self.0.as_deref().map(locked) else { return act() };
        let (old, shrinks) = (books.usage(file)?, size < fstat(&file.fd)?.st_size.cast_unsigned());
        let result = act()?;
        let reach = if shrinks { size } else { old.reach.max(size) };
        let price = old.price.min(whole(reach));
        books.give_back(old.price - price);
        books.record(file.identity(), Usage { price, reach, is_changed: true, ..old });
        Ok(result)
    }

    /// Lets `act` make a name, which costs a block.
    pub fn add_name<T>(&self, act: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(mut books) = self.0.as_deref().map(locked) else { return act() };
        let left = books.bytes.checked_sub(BLOCK).zip(books.names.checked_sub(1));
        let left = left.ok_or(Errno::NOSPC)?;
        act().inspect(|_| (books.bytes, books.names) = left)
    }

    /// Lets `act` remove or replace a name in a folder.
    pub fn drop_name(
        &self,
        folder: &HostFile,
        name: &[u8],
        act: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(mut books) = self.0.as_deref().map(locked) else { return act() };
        let Ok(file) = folder.child(name) else { return act() };
        act()?;
        let links = fstat(&file.fd).map_or(file.stat.st_nlink, |stat| stat.st_nlink);
        if links < file.stat.st_nlink {
            books.give_back(BLOCK);
            books.names += 1;
        }
        if links == 0 && file.kind() == FileType::RegularFile {
            let usage = books.files.get(&file.identity()).copied().unwrap_or(Usage::of(&file.stat));
            books.record(file.identity(), Usage { is_removed: true, ..usage });
        }
        Ok(())
    }
}

impl Usage {
    /// Of a file that no task has changed. One with no name has been given back already.
    fn of(stat: &Stat) -> Self {
        let (reach, is_removed) = (stat.st_size.cast_unsigned(), stat.st_nlink == 0);
        let taken = stat.st_blocks.cast_unsigned().saturating_mul(512);
        let price = if is_removed { 0 } else { whole(taken.min(reach)) };
        Self { price, reach, claims: 0, is_changed: false, is_removed }
    }
}

impl Books {
    fn usage(&self, file: &HostFile) -> Result<Usage> {
        match self.files.get(&file.identity()) {
            Some(&usage) => Ok(usage),
            None => Ok(Usage::of(&fstat(&file.fd)?)),
        }
    }

    fn record(&mut self, file: Identity, usage: Usage) {
        let is_gone = usage.claims == 0 && usage.is_removed;
        if is_gone {
            self.give_back(usage.price);
        }
        if is_gone || (usage.claims == 0 && !usage.is_changed) {
            self.files.remove(&file);
        } else {
            self.files.insert(file, usage);
        }
    }

    fn give_back(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut books = locked(&self.0);
        if let Some(&usage) = books.files.get(&self.1) {
            books.record(self.1, Usage { claims: usage.claims - 1, ..usage });
        }
    }
}

/// Rounded up to blocks.
fn whole(bytes: u64) -> u64 {
    bytes.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX)
}
