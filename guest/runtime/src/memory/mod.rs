//! The program's address space.

use alloc::vec::Vec;

/// The text of `/proc/self/maps`.
pub fn maps() -> Vec<u8> {
    unimplemented!()
}

/// Runs `access`, which reads, writes or truncates the host's file `handle`, so that shared
/// mappings of the file stay coherent with it. It costs nothing while there are none.
pub fn coherently<T>(_handle: u64, _changes: bool, access: impl FnOnce() -> T) -> T {
    access()
}
