//! Files for mappings. A mapping outlives its handle, so each task that has one pays for what it
//! keeps alive; see [`MappedFile::cost`].

use std::any::Any;
use std::borrow::Cow;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_abi::Error;
use seif_abi::host::{Cost, MappedFile};
use seif_label::Label;
use seif_monitor::Credentials;

use super::Caller;
use super::transfer::read_slice;
use crate::description::Object;
use crate::failure::{Result, at_most, fail, require};
use crate::host::HostFile;
use crate::layout::tree::Backing;
use crate::tmp::Pages;

/// A file is copied in pieces of this size, and each is paid for first.
const PIECE: u64 = 256 << 10;
/// What a copy costs beside its bytes.
const RECORD: u64 = 256;

/// The file of a private mapping.
#[derive(Clone, Debug)]
pub(super) enum View {
    /// A file that has no secrecy, and that nothing in the run can change.
    Public(Arc<HostFile>),
    /// Any other of the host's. Each page shows the file as it is when first touched, so the mapping
    /// is a standing read at this label; see [`copy_if_unreadable`].
    Live {
        file: Arc<HostFile>,
        label: Label,
        is_stable: bool,
    },
    /// A part of such a file, as it was when the right to read it ended.
    Excerpt(Arc<Excerpt>),
    /// A file of `/tmp`, as it was when it was mapped.
    Tmp(Arc<Pages>),
    Fixed(Arc<Cow<'static, [u8]>>),
}

/// The bytes of a file from `start` on. All pieces but the last are whole.
#[derive(Debug)]
pub(super) struct Excerpt {
    start: u64,
    pieces: Vec<Vec<u8>>,
    /// What it costs, in bytes.
    price: u64,
}

impl Excerpt {
    fn read(&self, offset: u64, into: &mut [u8]) -> usize {
        let Some(offset) = offset.checked_sub(self.start) else { return 0 };
        let (mut skip, mut done) = (offset % PIECE, 0);
        for piece in self.pieces.iter().skip(at_most(offset / PIECE, usize::MAX)) {
            done += read_slice(piece, std::mem::take(&mut skip), &mut into[done..]);
            if done == into.len() {
                break;
            }
        }
        done
    }
}

/// If a private mapping would go on reading a file that `who` may not read, gives a copy of the
/// bytes that it covers. `pay` is asked for the price of each piece, and the copy ends where it
/// refuses. The task that had the right to read must not have gone on since it lost it.
///
/// A template's clones lack its privilege, and come later. So its right ends as it freezes, unless
/// their own copies would be the same.
pub fn copy_if_unreadable(
    (who, is_frozen): (&Credentials, bool),
    (file, bytes): (&dyn MappedFile, Range<u64>),
    pay: &mut dyn FnMut(u64) -> bool,
) -> Option<Arc<dyn MappedFile>> {
    let View::Live { file, label, is_stable } = (file as &dyn Any).downcast_ref()? else {
        return None;
    };
    let counts_privilege = !is_frozen || *is_stable;
    if label.flows_to(who.label()) || counts_privilege && who.read(label).is_some() {
        return None;
    }
    if !pay(RECORD) {
        return Some(Arc::new(View::default()));
    }
    let size = rustix::fs::fstat(&file.fd).map_or(0, |stat| stat.st_size.cast_unsigned());
    let (mut at, end) = (bytes.start, bytes.end.min(size));
    let mut excerpt = Excerpt { start: at, pieces: Vec::new(), price: RECORD };
    while at < end {
        let len = PIECE.min(end - at);
        if !pay(len) {
            break;
        }
        let mut piece = vec![0; at_most(len, usize::MAX)];
        let count = file.read_at(at, &mut piece).unwrap_or(0);
        at = if count < piece.len() { end } else { at + len };
        piece.truncate(count);
        excerpt.pieces.push(piece);
        excerpt.price += len;
    }
    Some(Arc::new(View::Excerpt(Arc::new(excerpt))))
}

/// An empty file.
impl Default for View {
    fn default() -> Self {
        Self::Fixed(Arc::default())
    }
}

impl MappedFile for View {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::result::Result<usize, Error> {
        match self {
            Self::Public(file) | Self::Live { file, .. } => {
                file.read_at(offset, into).map_err(|error| Error::errno(error.raw_os_error()))
            }
            Self::Excerpt(excerpt) => Ok(excerpt.read(offset, into)),
            Self::Tmp(pages) => Ok(pages.read(offset, into)),
            Self::Fixed(bytes) => Ok(read_slice(bytes, offset, into)),
        }
    }

    fn shareable(&self) -> Option<i32> {
        match self {
            Self::Public(file) => Some(file.fd.as_raw_fd()),
            _ => None,
        }
    }

    fn cost(&self) -> Option<(usize, Cost)> {
        match self {
            Self::Public(file) | Self::Live { file, .. } => {
                Some((Arc::as_ptr(file).addr(), Cost { descriptors: 1, ..Cost::default() }))
            }
            Self::Excerpt(excerpt) => {
                Some((Arc::as_ptr(excerpt).addr(), Cost { tmp: excerpt.price, ..Cost::default() }))
            }
            Self::Tmp(pages) => {
                Some((Arc::as_ptr(pages).addr(), Cost { tmp: pages.room(), ..Cost::default() }))
            }
            Self::Fixed(_) => None,
        }
    }
}

impl Caller<'_> {
    pub(super) fn snapshot(&mut self, number: u64) -> Result<View> {
        self.in_tmp(|tmp, guard| tmp.bytes(number)?.snapshot(guard)).map(View::Tmp)
    }

    pub(super) fn host_view(&self, file: Arc<HostFile>) -> View {
        match &self.world.volumes[file.volume] {
            volume if volume.stable && volume.label.secrecy().is_true() => View::Public(file),
            volume => View::Live { file, label: volume.label.clone(), is_stable: volume.stable },
        }
    }

    pub fn map(&mut self, handle: u64) -> Result<Arc<dyn MappedFile>> {
        self.verb = "mapping";
        let (object, access) = self.opened(handle)?;
        require(access.read, Errno::ACCESS)?;
        require(self.kind(&object)? == FileType::RegularFile, Errno::NODEV)?;
        Ok(Arc::new(match self.behind(&object)? {
            Object::Host(file) => self.host_view(file),
            Object::Tmp(number) => self.snapshot(number)?,
            Object::Node(id) => match &self.world.tree[id].backing {
                Backing::File(bytes) => View::Fixed(bytes.clone()),
                _ => return fail(Errno::NODEV),
            },
            Object::Stdin(_) => {
                let (input, reader) = self.look_at_stdin()?;
                let file = input.file.clone().ok_or(Errno::NODEV)?;
                View::Live { file, label: reader.label().clone(), is_stable: false }
            }
            _ => return fail(Errno::NODEV),
        }))
    }
}
