//! An open folder or text of `/proc`, `/sys` or `/dev`.

use alloc::vec::Vec;

use linux_raw_sys::general::{SEEK_CUR, SEEK_SET};
use seif_abi::file::Stat;

use super::{Entry, Node, Relative, proc};
use crate::kernel::Context;
use crate::kernel::file::{File, IoOptions, dirent};
use crate::kernel::process::title::rename_thread;
use crate::kernel::thread::NAME_SIZE;
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, Source};

pub struct PseudoFile {
    pub node: Node,
    /// In bytes of a text, or as the position of a folder's next entry.
    position: LockCell<u64>,
    /// The text as it was when last read from its start.
    text: LockCell<Option<Vec<u8>>>,
}

impl PseudoFile {
    pub fn new(node: Node) -> Self {
        Self { node, position: LockCell::new(0), text: LockCell::new(None) }
    }
}

impl File for PseudoFile {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let offset = options.offset.unwrap_or(self.position.get(cx));
        let text = match (self.text.borrow_mut(cx).take(), self.node.entry) {
            (Some(text), _) if offset > 0 => text,
            (_, Entry::Fixed(text)) => text.into(),
            (_, Entry::Text(make)) => make(cx)?,
            (_, Entry::OfCpu(make)) => (make(super::sys::cpu_of(&self.node.path)) + "\n").into(),
            (_, Entry::OfOwner(make)) => make(cx, proc::owner(&self.node.path))?,
            (_, Entry::OfRelative(make)) => make(Relative::at(&self.node.path)?)?,
            (_, Entry::ThreadName) => {
                [proc::thread(cx, proc::owner(&self.node.path))?.name(), b"\n"].concat()
            }
            _ => return Err(Errno::EISDIR),
        };
        let count = into.fill(text.get(offset.usize()..).unwrap_or_default())?;
        self.text.set(cx, Some(text));
        if options.offset.is_none() {
            self.position.set(cx, offset + count as u64);
        }
        Ok(count)
    }

    /// Only a thread's name can be opened for writing.
    fn write(&self, cx: &mut Context, from: Source<'_>, _: IoOptions) -> Result<usize> {
        rename_thread(cx, proc::owner(&self.node.path), &from.take(NAME_SIZE).bytes()?);
        Ok(from.len())
    }

    fn is_seekable(&self, _: &mut Context) -> bool {
        true
    }

    fn seek(&self, cx: &mut Context, offset: i64, whence: u32) -> Result<u64> {
        let position = match whence {
            SEEK_SET => u64::try_from(offset).ok(),
            SEEK_CUR => self.position.get(cx).checked_add_signed(offset),
            _ => None,
        };
        position.inspect(|&position| self.position.set(cx, position)).ok_or(Errno::EINVAL)
    }

    fn stat(&self, cx: &mut Context) -> Result<Stat> {
        Ok(self.node.full_stat(cx))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(self.node.path.clone())
    }

    fn read_dir(&self, cx: &mut Context, mut into: Sink<'_>) -> Result<usize> {
        let Node { path, entry } = &self.node;
        let dots = [(0, "."), (1, "..")].map(|(at, name)| (at, name.into(), *entry));
        let children =
            entry.children(cx, path)?.into_iter().map(|(at, name, it)| (at + 2, name, it));
        let (mut done, start) = (0, self.position.get(cx));
        for (at, name, entry) in dots.into_iter().chain(children).filter(|row| row.0 >= start) {
            let stat = Node { path: [path, &b"/"[..], name.as_bytes()].concat(), entry }.stat();
            let record = dirent::encode(stat.inode, at + 1, stat.mode, name.as_bytes());
            if record.len() > into.len() - done {
                return if done == 0 { Err(Errno::EINVAL) } else { Ok(done) };
            }
            done += into.skip(done).fill(&record)?;
            self.position.set(cx, at + 1);
        }
        Ok(done)
    }
}
