//! Paths. The host walks those of mounts and `/tmp`, and the runtime those of `/proc`, `/sys` and
//! `/dev`. One path may pass back and forth between the two.

mod cache;
mod open;
mod operations;

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW};
use seif_abi::Reply;
use seif_abi::file::REDIRECT;

pub use self::open::{open_descriptor, open_executable, open_memfd};
pub use self::operations::change_directory;
use super::HostFile;
use super::pseudo::{self, Node, PseudoFile, WalkEnd};
use crate::files::pipe::Fifo;
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd};
use crate::platform::host::FileHandle;
use crate::platform::host::file::{HostPath, WalkResult};
use crate::platform::{Errno, Result};

/// The most links that one path may lead through outside the host's own walks.
const MAX_LINKS: u32 = 40;

/// A path on its way to being resolved.
pub struct Lookup {
    /// What the path starts from, unless it is absolute.
    base: Option<Arc<Description>>,
    /// Empty for the base itself.
    path: Vec<u8>,
    /// Whether a link at its end is followed.
    follow: bool,
    /// How many links it has led through.
    links: u32,
}

/// Where a [`Lookup`] leads.
enum Resolved<T> {
    /// To the host, which gave this answer.
    Host(T),
    /// Into `/proc`, `/sys` or `/dev`.
    Node(Node),
    /// To an open file of the runtime's that has no name, such as a pipe.
    Open(Arc<Description>),
}

impl Lookup {
    /// The path of a `*at` syscall. Of `flags`, `AT_EMPTY_PATH` and `AT_SYMLINK_NOFOLLOW` count.
    pub fn new(cx: &Context, folder: Fd, path: Vec<u8>, flags: u32) -> Result<Self> {
        let base = match path.first() {
            None if flags & AT_EMPTY_PATH == 0 => return Err(Errno::ENOENT),
            Some(b'/') => None,
            _ if folder == Fd::CWD => Some(cx.files().cwd.clone()),
            _ => Some(cx.files().get_any(folder)?),
        };
        Ok(Self { base, path, follow: flags & AT_SYMLINK_NOFOLLOW == 0, links: 0 })
    }

    /// An open file itself.
    pub fn of(description: Arc<Description>) -> Self {
        Self { base: Some(description), path: Vec::new(), follow: true, links: 0 }
    }

    /// The open file that it is, if it has no path.
    fn as_open_file(&self) -> Option<&Arc<Description>> {
        self.base.as_ref().filter(|_| self.path.is_empty())
    }

    /// Resolves it, with `call` for the part that leads to the host.
    fn resolve<T>(
        &mut self,
        cx: &mut Context,
        mut call: impl FnMut(HostPath<'_>) -> WalkResult<T>,
    ) -> Result<Resolved<T>> {
        loop {
            let base = match self.walk_in_guest(cx)? {
                Resolved::Host(base) => base,
                Resolved::Node(node) => return Ok(Resolved::Node(node)),
                Resolved::Open(description) => return Ok(Resolved::Open(description)),
            };
            match call(self.host_path(base)) {
                Err(REDIRECT) => self.follow_redirect()?,
                result => return Ok(Resolved::Host(result?)),
            }
        }
    }

    /// Makes a call on two paths, which must both lead to the host.
    fn resolve_pair(
        cx: &mut Context,
        mut pair: [Self; 2],
        call: impl for<'a> Fn(HostPath<'a>, HostPath<'a>) -> Reply,
    ) -> Result {
        loop {
            let [old, new] = &mut pair;
            let (Resolved::Host(old_base), Resolved::Host(new_base)) =
                (old.walk_in_guest(cx)?, new.walk_in_guest(cx)?)
            else {
                return Err(Errno::EXDEV);
            };
            let reply = call(old.host_path(old_base), new.host_path(new_base));
            match reply.result() {
                Err(REDIRECT) => pair[usize::from(reply.values[0] != 0)].follow_redirect()?,
                result => return Ok(result.map(drop)?),
            }
        }
    }

    fn host_path(&self, base: FileHandle) -> HostPath<'_> {
        HostPath { base, path: &self.path, follow: self.follow }
    }

    /// Follows it through the runtime's own folders. If the rest is for the host to walk, this
    /// gives the handle to start from.
    fn walk_in_guest(&mut self, cx: &Context) -> Result<Resolved<FileHandle>> {
        loop {
            if let Some(base) = &self.base {
                let node = || base.downcast().map(|fifo: &Fifo| &fifo.node);
                if let Some(file) = base.downcast::<HostFile>().or_else(node) {
                    return Ok(Resolved::Host(file.handle()));
                }
                match (base.downcast::<PseudoFile>(), self.path.is_empty()) {
                    (Some(file), true) => return Ok(Resolved::Node(file.node.clone())),
                    (Some(file), false) => {
                        self.path = [&file.node.path[..], b"/", &self.path].concat();
                    }
                    (None, true) => return Ok(Resolved::Open(base.clone())),
                    (None, false) => return Err(Errno::ENOTDIR),
                }
            } else if !pseudo::covers(&self.path) {
                return Ok(Resolved::Host(FileHandle::ROOT));
            }
            match pseudo::walk(cx, &self.path, self.follow)? {
                WalkEnd::Node(node) => return Ok(Resolved::Node(node)),
                WalkEnd::Elsewhere(base, path) => self.restart(base, path)?,
            }
        }
    }

    /// Goes on from where the host's walk has reached the runtime's folders.
    fn follow_redirect(&mut self) -> Result {
        self.restart(None, FileHandle::REDIRECTED.path()?)
    }

    fn restart(&mut self, base: Option<Arc<Description>>, path: Vec<u8>) -> Result {
        (self.base, self.path, self.links) = (base, path, self.links + 1);
        if self.links > MAX_LINKS { Err(Errno::ELOOP) } else { Ok(()) }
    }
}
