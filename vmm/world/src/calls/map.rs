//! Files for mappings. A mapping outlives its handle, so each task that has one pays for what it
//! keeps alive; see [`MappedFile::cost`].

use std::borrow::Cow;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;
use seif_abi::Error;
use seif_abi::host::{Cost, MappedFile};

use super::Caller;
use super::transfer::read_slice;
use crate::description::Object;
use crate::failure::{Result, fail, require};
use crate::host::HostFile;
use crate::layout::tree::Backing;
use crate::tmp::Pages;

/// The file of a private mapping.
#[derive(Clone, Debug)]
pub(super) enum View {
    Host {
        file: Arc<HostFile>,
        shareable: bool,
    },
    /// A file of `/tmp`, as it was when it was mapped.
    Tmp(Arc<Pages>),
    Fixed(Arc<Cow<'static, [u8]>>),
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

    fn cost(&self) -> Option<(usize, Cost)> {
        match self {
            Self::Host { file, .. } => {
                Some((Arc::as_ptr(file).addr(), Cost { descriptors: 1, ..Cost::default() }))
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

    pub fn map(&mut self, handle: u64) -> Result<Arc<dyn MappedFile>> {
        self.verb = "mapping";
        let (object, access) = self.opened(handle)?;
        require(access.read, Errno::ACCESS)?;
        require(self.kind(&object)? == FileType::RegularFile, Errno::NODEV)?;
        Ok(Arc::new(match self.behind(&object)? {
            Object::Host(file) => {
                let volume = &self.world.volumes[file.volume];
                View::Host { shareable: volume.stable && volume.label.secrecy().is_true(), file }
            }
            Object::Tmp(number) => self.snapshot(number)?,
            Object::Node(id) => match &self.world.tree[id].backing {
                Backing::File(bytes) => View::Fixed(bytes.clone()),
                _ => return fail(Errno::NODEV),
            },
            Object::Stdin(_) => {
                let file = self.look_at_stdin()?.0.file.clone().ok_or(Errno::NODEV)?;
                View::Host { file, shareable: false }
            }
            _ => return fail(Errno::NODEV),
        }))
    }
}
