//! The records in which a folder is listed.

use alloc::vec::Vec;

use crate::platform::{Errno, Result};

/// Where `d_reclen` and `d_type` are in a `linux_dirent64`.
const LEN_AT: usize = 16;
const TYPE_AT: usize = 18;

/// One `linux_dirent64`. `next` is the position of the entry after it.
pub fn encode(inode: u64, next: u64, mode: u32, name: &[u8]) -> Vec<u8> {
    let len = (TYPE_AT + name.len() + 2).next_multiple_of(8);
    let kind = (mode >> 12).to_le_bytes();
    let (inode, next) = (inode.to_le_bytes(), next.to_le_bytes());
    let mut record = [&inode, &next, &len.to_le_bytes()[..2], &kind[..1], name].concat();
    record.resize(len, 0);
    record
}

/// The names in some records.
pub fn names(records: &[u8]) -> impl Iterator<Item = &[u8]> {
    starts(records).map(|at| decode(&records[at..]).1)
}

/// Where each `linux_dirent64` starts.
pub fn starts(records: &[u8]) -> impl Iterator<Item = usize> {
    let next = |&at: &usize| {
        let len = usize::from(u16::from_le_bytes(*records.get(at + LEN_AT..)?.first_chunk()?));
        (len > TYPE_AT).then_some(at + len)
    };
    core::iter::successors(Some(0), next).take_while(|at| at + TYPE_AT < records.len())
}

/// The type and the name of the `linux_dirent64` that `records` start with.
pub fn decode(records: &[u8]) -> (u8, &[u8]) {
    let name = records[TYPE_AT + 1..].split(|&byte| byte == 0).next();
    (records[TYPE_AT], name.unwrap_or_default())
}

/// Turns each `linux_dirent64` into the older `linux_dirent`. That has the same length, with the
/// type in its last byte and the name one earlier.
pub fn convert_to_legacy(mut records: &mut [u8]) -> Result {
    while let Some(&[low, high]) = records.get(LEN_AT..TYPE_AT) {
        let len = usize::from(u16::from_le_bytes([low, high]));
        let record = records.split_off_mut(..len).filter(|_| len > TYPE_AT).ok_or(Errno::EIO)?;
        record[TYPE_AT..].rotate_left(1);
    }
    Ok(())
}
