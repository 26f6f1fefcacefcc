//! How descriptors reach another guest: a clone, or one that boots for `execve` after `vfork`.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use seif_abi::boot::{Reader, Writer};

use super::{Description, Fd, FileTable};
use crate::kernel::Context;
use crate::platform::host::Handle;
use crate::platform::{Narrow, Result};
use crate::sched::CloneKind;

/// Before the guest is cloned: moves to the host whatever parent and child must share.
pub fn share_with_clone(cx: &mut Context, kind: CloneKind) -> Result {
    if kind == CloneKind::Replica {
        return Ok(());
    }
    cx.file_kinds.share_state(cx, kind);
    let table = cx.files().clone();
    table.iter().try_for_each(|(_, descriptor)| descriptor.description.file.share(cx, kind))
}

/// What a process takes along to a fresh guest: a record, and the handles that the record names.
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

    /// Writes a handle's number, and has the host give the handle to the fresh guest.
    pub fn handle(&mut self, handle: Handle) {
        self.word(handle.parts().1);
        self.handles.push(handle);
    }

    /// Describes a file that the fresh guest is to open anew.
    pub fn by_path(&mut self, path: &[u8]) {
        self.word(Self::BY_PATH);
        self.bytes(path);
    }

    pub(in crate::kernel) fn finish(self) -> (Vec<u8>, Vec<Handle>) {
        (self.record.0, self.handles)
    }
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
        out.word(description.flags(cx));
        description.file.share(cx, CloneKind::Fork)?;
        description.file.export(cx, out)
    };
    export(out, &table.cwd)?;
    kept().try_for_each(|(fd, descriptor)| {
        out.word(fd.0.cast_unsigned());
        export(out, &descriptor.description)
    })
}

/// Gives the current process the table that [`export_table`] described.
pub fn import_table(cx: &mut Context, input: &mut Reader<'_>) -> Option<()> {
    cx.file_kinds.import_state(cx, input)?;

    let (umask, count) = (input.word()?.u32(), input.word()?);
    let mut known: Vec<Arc<Description>> = Vec::new();
    let mut import = |input: &mut Reader<'_>| {
        let index = input.word()?.usize();
        if index == known.len() {
            let flags = input.word()?.u32();
            known.push(cx.file_kinds.import(cx, input, flags)?);
        }
        known.get(index).cloned()
    };
    let mut table = FileTable::new(import(input)?);
    table.umask = umask;
    for _ in 0..count {
        table.put(Fd(input.word()?.i32()), import(input)?, false);
    }
    *cx.files_mut() = table;
    Some(())
}
