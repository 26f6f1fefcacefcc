//! Private mappings of a secret file, in a task that once had the right to read it. The first task
//! has the privilege, and releases only what the file holds before the secret gets there.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;

use rustix::mm::{Advice, MapFlags, MremapFlags, ProtFlags, madvise, mmap, mremap};
use seif_abi::ifc::{self, Sandbox};
use seif_abi::{Call, flag};

use crate::calls::{at, at_mut, call, make, sandbox};
use crate::spy::*;

crate::channels![
    mapping_of_a_clone,
    discarded_page,
    grown_mapping,
    mapping_after_lowering,
    tree_mapping_after_lowering
];

const FILE: &str = "/secret/mapped";
/// Where the secret is put: further than a new mapping is read at once.
const FAR: usize = 4 << 20;

fn map(len: usize) -> *mut u8 {
    fs::write(FILE, vec![b'-'; FAR + 1]).unwrap();
    let file = File::open(FILE).unwrap();
    // SAFETY: it makes a new mapping.
    unsafe { mmap(null_mut(), len, ProtFlags::READ, MapFlags::PRIVATE, &file, 0) }.unwrap().cast()
}

/// Has a spy put the secret into the file, and prints that byte of the mapping that `view` gives.
fn observe(view: impl FnOnce() -> *mut u8) {
    let file = File::options().write(true).open("/public/file").unwrap();
    Spy::new(|secret| {
        let file = File::options().write(true).open(FILE).unwrap();
        file.write_all_at(&[b'0' + u8::from(secret)], FAR as u64).unwrap();
    })
    .act();
    let byte = view().wrapping_add(FAR);
    // SAFETY: only the host reads the byte, and says so if it cannot.
    let count = unsafe { libc::write(std::os::fd::AsRawFd::as_raw_fd(&file), byte.cast(), 1) };
    println!("{count} {:?}", fs::read_to_string("/public/file"));
}

fn mapping_of_a_clone() {
    let view = map(FAR + 1);
    sandbox(&Sandbox::default(), || observe(|| view)).unwrap();
}

fn discarded_page() {
    let view = map(FAR + 1);
    // SAFETY: the byte is in the mapping.
    unsafe { view.add(FAR).read_volatile() };
    // SAFETY: nothing refers to the mapping's pages.
    let discard = || unsafe { madvise(view.cast(), FAR + 1, Advice::LinuxDontNeed) }.unwrap();
    sandbox(&Sandbox::default(), || observe(|| (discard(), view).1)).unwrap();
}

fn grown_mapping() {
    let view = map(1);
    // SAFETY: nothing refers to the mapping's pages.
    let grow = || unsafe { mremap(view.cast(), 1, FAR + 1, MremapFlags::MAYMOVE) }.unwrap().cast();
    sandbox(&Sandbox::default(), || observe(grow)).unwrap();
}

/// A clone borrows the privilege to come down again, and gives it up.
fn mapping_after_lowering() {
    let borrower = sandbox(&Sandbox::default(), || {
        let (mut privilege, label) = (0, label());
        let receive = Call::new(ifc::RECV, [0, 0, 0, 0, at_mut(&mut privilege), 1]);
        make(receive.with(flag::WAIT | ifc::TRUNCATE)).unwrap();
        call(ifc::SET_LABEL, [at(&*label), label.len() as u64]).unwrap();
        let view = map(FAR + 1);
        call(ifc::SET_LABEL, [at("public"), 6, privilege]).unwrap();
        call(ifc::FREE, [privilege]).unwrap();
        observe(|| view);
    });
    let privilege = call(ifc::OWN_PRIVILEGE, []).unwrap()[0];
    call(ifc::SEND, [borrower.unwrap(), 0, 0, 0, 0, at(&privilege), 1]).unwrap();
}

fn tree_mapping_after_lowering() {
    mapping_after_lowering();
}
