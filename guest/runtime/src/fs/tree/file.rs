//! An open folder or text of the tree.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{SEEK_CUR, SEEK_SET};
use seif_abi::file::Stat;

use super::{Entry, Node};
use crate::errno::{Errno, Result};
use crate::fs::{File, How, Target, names};
use crate::num::Narrow;

pub struct TreeFile {
    pub node: Node,
    /// In bytes of a text, or as the place of a folder's next entry.
    position: Cell<u64>,
    /// The text as it was when last read from its start.
    text: RefCell<Option<Vec<u8>>>,
}

impl TreeFile {
    pub fn new(node: Node) -> Self {
        Self { node, position: Cell::new(0), text: RefCell::new(None) }
    }

    /// As `getdents64`.
    pub fn list(&self, mut into: Target<'_>) -> Result<usize> {
        let Node { path, entry } = &self.node;
        let dots = [(0, "."), (1, "..")].map(|(at, name)| (at, name.into(), *entry));
        let children = entry.children()?.into_iter().map(|(at, name, it)| (at + 2, name, it));
        let (mut done, start) = (0, self.position.get());
        for (at, name, entry) in dots.into_iter().chain(children).filter(|row| row.0 >= start) {
            let stat = Node { path: [path, &b"/"[..], name.as_bytes()].concat(), entry }.stat();
            let next = at + 1;
            let record = names::record(stat.inode, next, stat.mode, name.as_bytes());
            if record.len() > into.len() - done {
                return if done == 0 { Err(Errno::EINVAL) } else { Ok(done) };
            }
            done += into.skip(done).fill(&record)?;
            self.position.set(next);
        }
        Ok(done)
    }
}

impl File for TreeFile {
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        let offset = how.offset.unwrap_or(self.position.get());
        let text = match (self.text.take(), self.node.entry) {
            (Some(text), _) if offset > 0 => text,
            (_, Entry::Fixed(text)) => text.into(),
            (_, Entry::Text(make)) => make()?,
            _ => return Err(Errno::EISDIR),
        };
        let count = into.fill(text.get(offset.usize()..).unwrap_or_default())?;
        self.text.replace(Some(text));
        if how.offset.is_none() {
            self.position.set(offset + count as u64);
        }
        Ok(count)
    }

    fn seekable(&self) -> bool {
        true
    }

    fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        let position = match whence {
            SEEK_SET => u64::try_from(offset).ok(),
            SEEK_CUR => self.position.get().checked_add_signed(offset),
            _ => None,
        };
        position.inspect(|&position| self.position.set(position)).ok_or(Errno::EINVAL)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(self.node.stat())
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(self.node.path.clone())
    }
}
