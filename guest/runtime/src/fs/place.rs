//! From a descriptor and a path to whoever answers for the file: the host, or the runtime.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use seif_abi::file::{NO_FOLLOW, REDIRECT, REDIRECTED, ROOT};
use seif_abi::{Call, Values};

use super::tree::{self, Node, TreeFile, Walked};
use super::{Description, HostFile, context, hosted};
use crate::errno::{Errno, Result};
use crate::host;
use crate::user::Ptr;

/// The most links that one path may lead through outside the host's own walks.
const MAX_LINKS: u32 = 40;

/// A path that is not resolved yet.
pub struct Place {
    /// What the path starts from, unless it is absolute.
    base: Option<Rc<Description>>,
    /// Empty for the base itself.
    path: Vec<u8>,
    follow: bool,
    links: u32,
}

/// Where a [`Place`] leads.
pub enum Found<T = Values> {
    /// To the host, which gave this answer.
    Host(T),
    /// Into `/proc`, `/sys` or `/dev`.
    Node(Node),
    /// To an open file of the runtime's that has no name, such as a pipe.
    Open(Rc<Description>),
}

impl Place {
    /// The path of a `*at` syscall. Of `flags`, `AT_EMPTY_PATH` and `AT_SYMLINK_NOFOLLOW` count.
    pub fn at(folder: i32, path: Ptr, flags: u32) -> Result<Self> {
        let omitted = path.is_null() && flags & AT_EMPTY_PATH != 0;
        Self::new(folder, if omitted { Vec::new() } else { path.read_path()? }, flags)
    }

    pub fn new(folder: i32, path: Vec<u8>, flags: u32) -> Result<Self> {
        let base = match path.first() {
            None if flags & AT_EMPTY_PATH == 0 => return Err(Errno::ENOENT),
            Some(b'/') => None,
            _ if folder == AT_FDCWD => Some(context::with(|context| context.folder.clone())),
            _ => Some(context::get_any(folder)?),
        };
        Ok(Self { base, path, follow: flags & AT_SYMLINK_NOFOLLOW == 0, links: 0 })
    }

    /// A path from the root. It needs no process.
    pub fn absolute(path: &[u8]) -> Self {
        Self { base: None, path: path.into(), follow: true, links: 0 }
    }

    /// An open file itself.
    pub fn of(description: Rc<Description>) -> Self {
        Self { base: Some(description), ..Self::absolute(b"") }
    }

    /// The open file that it is, if it has no path.
    pub fn itself(&self) -> Option<&Rc<Description>> {
        self.base.as_ref().filter(|_| self.path.is_empty())
    }

    pub fn into_absolute(self) -> Option<Vec<u8>> {
        self.base.is_none().then_some(self.path)
    }

    /// Makes the call `op` on it, with `more` arguments, if it leads to the host.
    pub fn call(&mut self, op: u32, flags: u32, more: &[u64]) -> Result<Found> {
        loop {
            let words = match self.locate()? {
                Found::Host(words) => words,
                Found::Node(node) => return Ok(Found::Node(node)),
                Found::Open(description) => return Ok(Found::Open(description)),
            };
            let mut call = Call::new(op, words).with(flags | self.flags());
            call.args[3..][..more.len()].copy_from_slice(more);
            match host::request(&call).result() {
                Err(REDIRECT) => self.redirect()?,
                result => return Ok(Found::Host(result?)),
            }
        }
    }

    /// Makes a call that changes something. What is not the host's refuses with `refusal`.
    pub fn change(&mut self, op: u32, flags: u32, more: &[u64], refusal: Errno) -> Result {
        matches!(self.call(op, flags, more)?, Found::Host(_)).then_some(()).ok_or(refusal)
    }

    /// Makes a call on two places, which must both lead to the host.
    pub fn call_pair(mut pair: [Self; 2], op: u32, last: u64) -> Result {
        loop {
            let [old, new] = &mut pair;
            let (Found::Host([a, b, c]), Found::Host([d, e, f])) = (old.locate()?, new.locate()?)
            else {
                return Err(Errno::EXDEV);
            };
            let reply = host::request(&Call::new(op, [a, b, c, d, e, f, last]).with(old.flags()));
            match reply.result() {
                Err(REDIRECT) => pair[usize::from(reply.values[0] != 0)].redirect()?,
                result => return Ok(result.map(drop)?),
            }
        }
    }

    fn flags(&self) -> u32 {
        if self.follow { 0 } else { NO_FOLLOW }
    }

    /// Follows it through the runtime's own folders. For the host it gives a place's three words.
    fn locate(&mut self) -> Result<Found<[u64; 3]>> {
        loop {
            let words = |handle| [handle, host::address(&self.path[..]), self.path.len() as u64];
            if let Some(base) = &self.base {
                if let Some(file) = base.get::<HostFile>() {
                    return Ok(Found::Host(words(file.handle())));
                }
                match (base.get::<TreeFile>(), self.path.is_empty()) {
                    (Some(file), true) => return Ok(Found::Node(file.node.clone())),
                    (Some(file), false) => {
                        self.path = [&file.node.path[..], b"/", &self.path].concat();
                    }
                    (None, true) => return Ok(Found::Open(base.clone())),
                    (None, false) => return Err(Errno::ENOTDIR),
                }
            } else if !tree::covers(&self.path) {
                return Ok(Found::Host(words(ROOT)));
            }
            match tree::walk(&self.path, self.follow)? {
                Walked::Node(node) => return Ok(Found::Node(node)),
                Walked::Elsewhere(base, path) => self.restart(base, path)?,
            }
        }
    }

    fn redirect(&mut self) -> Result {
        self.restart(None, hosted::path_of(REDIRECTED)?)
    }

    fn restart(&mut self, base: Option<Rc<Description>>, path: Vec<u8>) -> Result {
        (self.base, self.path, self.links) = (base, path, self.links + 1);
        if self.links > MAX_LINKS { Err(Errno::ELOOP) } else { Ok(()) }
    }
}

/// Fails with `EINVAL` if `flags` has a bit outside `known`.
pub fn only(flags: u32, known: u32) -> Result<u32> {
    if flags & !known == 0 { Ok(flags) } else { Err(Errno::EINVAL) }
}
