//! Reads one layer: checks its digests, bounds its size, and hands its entries to the root.

use std::cell::Cell;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use tar::EntryType;

use crate::compression::decompressed;
use crate::digest::Checked;
use crate::rootfs::{Entry, Rootfs};
use crate::store::Layer;
use crate::{Cause, Result};

/// The most bytes between two entries' data, and after the last. The `tar` crate keeps long names
/// and extended attributes in memory, however long they are.
const MAX_HEADERS: u64 = 1 << 20;
const BUFFER: usize = 128 << 10;

/// Limits what is read of a tar stream, in all and for each entry.
pub(crate) struct Meter {
    left: Cell<u64>,
    left_for_entry: Cell<u64>,
}

pub(crate) struct Metered<'a, R>(&'a Meter, R);

impl Meter {
    pub fn new(bytes: u64) -> Self {
        Self { left: bytes.into(), left_for_entry: MAX_HEADERS.into() }
    }

    pub fn on<R>(&self, reader: R) -> Metered<'_, R> {
        Metered(self, reader)
    }

    /// Lets an entry's data through, and the next entry's headers.
    pub fn allow(&self, size: u64) -> io::Result<()> {
        self.left_for_entry.set(size.saturating_add(MAX_HEADERS));
        if size > self.left.get() { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(()) }
    }

    fn take(&self, count: u64) -> io::Result<()> {
        self.left.set(self.left.get().checked_sub(count).ok_or(io::ErrorKind::FileTooLarge)?);
        let long = || io::Error::other("a header or the padding passes the limit of 1 MiB");
        self.left_for_entry.set(self.left_for_entry.get().checked_sub(count).ok_or_else(long)?);
        Ok(())
    }
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.1.read(into)?;
        self.0.take(count as u64).map(|()| count)
    }
}

impl<R: Seek> Seek for Metered<'_, R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.1.seek(to)
    }
}

/// Tells of each read.
struct Reported<'a, R>(R, &'a mut dyn FnMut(u64));

impl<R: Read> Read for Reported<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).inspect(|&count| self.1(count as u64))
    }
}

/// The digests are known only at the end, so after an error `rootfs` must be thrown away.
pub(crate) fn apply(
    source: impl Read,
    layer: &Layer,
    rootfs: &mut Rootfs,
    advance: &mut dyn FnMut(u64),
) -> Result<()> {
    let source = Reported(source.take(layer.blob.size), advance);
    let mut blob = Checked::new(source, layer.blob.digest.as_ref());
    let applied = decompressed(BufReader::with_capacity(BUFFER, &mut blob))
        .and_then(|plain| apply_plain(BufReader::with_capacity(BUFFER, plain), layer, rootfs));
    match applied {
        Err(Cause::TooLarge | Cause::Cache(..)) => applied,
        // Damage shows in many ways, and the digest names it best.
        _ => blob.finish().and(applied),
    }
}

fn apply_plain(plain: impl Read, layer: &Layer, rootfs: &mut Rootfs) -> Result<()> {
    let meter = Meter::new(rootfs.room());
    let mut stream = Checked::new(meter.on(plain), Some(&layer.content));
    rootfs.begin_layer();
    let applied = apply_entries(&mut stream, &meter, rootfs).and_then(|()| stream.finish());
    rootfs.note_room(meter.left.get());
    applied.map_err(|cause| match cause {
        Cause::Read(error) if error.kind() == io::ErrorKind::FileTooLarge => Cause::TooLarge,
        other => other,
    })
}

fn apply_entries(stream: impl Read, meter: &Meter, rootfs: &mut Rootfs) -> Result<()> {
    for entry in tar::Archive::new(stream).entries().map_err(Cause::Read)? {
        let mut entry = entry.map_err(Cause::Read)?;
        let (size, header) = (entry.size(), entry.header());
        meter.allow(size).map_err(Cause::Read)?;
        let (mode, modified) = (header.mode().unwrap_or(0o644), header.mtime().unwrap_or(0));
        let path = entry.path().map_err(Cause::Read)?.into_owned();
        let link = entry.link_name().map_err(Cause::Read)?.unwrap_or_default().into_owned();
        let what = match header.entry_type() {
            EntryType::XGlobalHeader => continue,
            EntryType::Directory => Entry::Folder,
            EntryType::Regular if entry.path_bytes().ends_with(b"/") => Entry::Folder,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                Entry::File { data: &mut entry, size }
            }
            EntryType::Symlink => Entry::Symlink(link),
            EntryType::Link => Entry::HardLink(link),
            _ => Entry::Special,
        };
        rootfs.add(&path, what, mode, modified)?;
    }
    Ok(())
}
