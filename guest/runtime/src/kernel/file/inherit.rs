//! How descriptors reach another guest: a clone, one that boots for `execve` after `vfork`, or one
//! that they are sent to.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use seif_abi::boot::{Reader, Writer, kind};
use seif_abi::process::LOST;
use zerocopy::IntoBytes;

use super::{Description, Fd, FileTable};
use crate::kernel::Context;
use crate::platform::host::pipe::Envelope;
use crate::platform::host::{FileHandle, Handle, OwnedFile, PipeHandle};
use crate::platform::{Narrow, Result};
use crate::sched::CloneKind;

/// Before the guest is cloned: moves to the host whatever parent and child must share.
pub fn share_with_clone(cx: &mut Context, kind: CloneKind) -> Result {
    if kind == CloneKind::Replica {
        return Ok(());
    }
    cx.file_kinds.share_state(cx, kind);
    let table = cx.files().clone();
    table.iter().try_for_each(|(_, descriptor)| descriptor.description.share(cx, kind))
}

/// What a process takes along to a fresh guest, or sends: a record, and the handles that the record names.
#[derive(Default)]
pub struct Export {
    record: Writer,
    handles: Vec<Handle>,
}

impl Export {
    /// The first word of a file that is exported by [`Self::by_path`]. Each kind of file that does
    /// otherwise starts with a word of its own.
    pub const BY_PATH: u64 = 0;

    pub fn word(&mut self, word: impl Into<u64>) {
        self.record.word(word.into());
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.record.bytes(bytes);
    }

    /// Writes a handle's number, and has the host give the handle to the other guest.
    pub fn handle(&mut self, handle: Handle) {
        self.word(handle.parts().1);
        self.handles.push(handle);
    }

    /// Describes a file that the other guest is to open anew.
    pub fn by_path(&mut self, path: &[u8]) {
        self.word(Self::BY_PATH);
        self.bytes(path);
    }

    pub(in crate::kernel) fn finish(self) -> (Vec<u8>, Vec<Handle>) {
        (self.record.0, self.handles)
    }
}

/// Reads what an [`Export`] wrote.
pub struct Import<'a> {
    record: Reader<'a>,
    /// If it came through a socket: each of the sender's handles, and the one that has come for it.
    /// The sender may be hostile, and must not name any other.
    arrived: Option<Vec<(Handle, Handle)>>,
}

impl<'a> Import<'a> {
    pub fn word(&mut self) -> Option<u64> {
        self.record.word()
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        self.record.bytes()
    }

    /// Whether it came through a socket.
    pub fn was_sent(&self) -> bool {
        self.arrived.is_some()
    }

    /// What [`Export::handle`] wrote of a file. The caller must close it.
    pub fn file(&mut self) -> Option<FileHandle> {
        match FileHandle(self.word()?) {
            root @ FileHandle::ROOT => Some(root),
            sent => self.take(Handle::File(sent)).map(FileHandle),
        }
    }

    /// The same for a pipe.
    pub fn pipe(&mut self) -> Option<PipeHandle> {
        let sent = Handle::Pipe(PipeHandle(self.word()?));
        self.take(sent).map(PipeHandle)
    }

    fn take(&mut self, sent: Handle) -> Option<u64> {
        let Some(arrived) = &mut self.arrived else { return Some(sent.parts().1) };
        Some(arrived.remove(arrived.iter().position(|it| it.0 == sent)?).1.parts().1)
    }
}

impl Drop for Import<'_> {
    fn drop(&mut self) {
        for (_, unused) in self.arrived.take().unwrap_or_default() {
            match unused {
                Handle::File(handle) => drop(OwnedFile(handle)),
                Handle::Pipe(handle) => handle.close(),
            }
        }
    }
}

/// Readies some files and a few bytes to be sent. Send it before anything else is done.
pub fn pack(cx: &mut Context, bytes: &[u8], files: &[Arc<Description>]) -> Result<Envelope> {
    let (mut envelope, mut records) = (Envelope::default(), Writer::default());
    for file in files {
        let mut out = Export::default();
        file.export(cx, &mut out)?;
        records.bytes(&out.record.0);
        for handle in out.handles {
            match handle {
                Handle::File(file) => envelope.files.push(file.0),
                Handle::Pipe(pipe) => envelope.pipes.push(pipe.0),
            }
        }
    }
    let mut note = Writer::default();
    for part in [bytes, envelope.files.as_bytes(), envelope.pipes.as_bytes(), &records.0] {
        note.bytes(part);
    }
    Ok(Envelope { note: note.0, ..envelope })
}

/// The bytes and the files in an envelope, as the host gives it. The files are left out if the
/// reader `has_peeked`.
pub fn unpack<'a>(
    cx: &mut Context,
    envelope: &'a [u8],
    has_peeked: bool,
) -> (&'a [u8], Vec<Arc<Description>>) {
    fn parts<const N: usize>(bytes: &[u8]) -> [&[u8]; N] {
        let mut input = Reader(bytes);
        [(); N].map(|()| input.bytes().unwrap_or_default())
    }
    let words = |bytes: &'a [u8]| bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    let [note, files, pipes] = parts(envelope);
    let [bytes, sent_files, sent_pipes, records] = parts(note);
    let mut arrived = Vec::new();
    for (kind, sent, new) in [(kind::FILE, sent_files, files), (kind::PIPE, sent_pipes, pipes)] {
        let pairs = words(sent).chain(core::iter::repeat(LOST)).zip(words(new));
        let handle = |number| Handle::from_parts((kind, number));
        arrived.extend(pairs.filter(|it| it.1 != LOST).map(|it| (handle(it.0), handle(it.1))));
    }
    let (mut input, mut records) =
        (Import { record: Reader(&[]), arrived: Some(arrived) }, Reader(records));
    let next = || {
        input.record = Reader(records.bytes().filter(|_| !has_peeked)?);
        Some(Description::import(cx, &mut input).unwrap_or_else(|| cx.file_kinds.lost()))
    };
    (bytes, core::iter::from_fn(next).collect())
}

/// Describes what outlasts `execve` of the current process's table.
pub fn export_table(cx: &mut Context, out: &mut Export) -> Result {
    cx.file_kinds.share_state(cx, CloneKind::Fork);
    cx.file_kinds.export_state(cx, out);

    let table = cx.files().clone();
    let kept = || table.iter().filter(|(_, descriptor)| !descriptor.close_on_exec);
    out.word(table.umask);
    out.word(kept().count() as u64);
    // A description is written once, and from then on known by its index.
    let mut indices = BTreeMap::new();
    let mut export = |out: &mut Export, description: &Arc<Description>| {
        let next = indices.len() as u64;
        let index = *indices.entry(Arc::as_ptr(description).addr()).or_insert(next);
        out.word(index);
        if index < next {
            return Ok(());
        }
        description.export(cx, out)
    };
    export(out, &table.cwd)?;
    kept().try_for_each(|(fd, descriptor)| {
        out.word(fd.0.cast_unsigned());
        export(out, &descriptor.description)
    })
}

/// Gives the current process the table that [`export_table`] described.
pub fn import_table(cx: &mut Context, record: &mut Reader<'_>) -> Option<()> {
    let input = &mut Import { record: Reader(record.0), arrived: None };
    cx.file_kinds.import_state(cx, input)?;

    let (umask, count) = (input.word()?.u32(), input.word()?);
    let mut known: Vec<Arc<Description>> = Vec::new();
    let mut import = |input: &mut Import<'_>| {
        let index = input.word()?.usize();
        if index == known.len() {
            known.push(Description::import(cx, input)?);
        }
        known.get(index).cloned()
    };
    let mut table = FileTable::new(import(input)?);
    table.umask = umask;
    for _ in 0..count {
        table.put(Fd(input.word()?.i32()), import(input)?, false);
    }
    *cx.files_mut() = table;
    record.0 = input.record.0;
    Some(())
}
