//! Shared mappings, and the futexes on them. Under `lockstep` a second mapping is refused.

use std::fs::{self, File};
use std::io::{Read, Write, pipe};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::mm::{MapFlags, ProtFlags, mmap};
use seif_abi::Call;
use seif_abi::memory::{FUTEX_WAIT, FUTEX_WAKE};

use crate::calls::at;
use crate::processes::fork;
use crate::raw::raw;
use crate::spy::*;

crate::channels![tmp_segment, mount_segment, futex_queue, write_from_a_shared_page];

const ANY: u64 = u32::MAX as u64;

fn map(path: &str, is_writable: bool) -> Option<&'static AtomicU32> {
    let file = File::options().read(true).write(is_writable).open(path).unwrap();
    let access = if is_writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
    // SAFETY: it makes a new mapping, which is never unmapped.
    unsafe {
        mmap(null_mut(), 4, access, MapFlags::SHARED, &file, 0).ok()?.cast::<AtomicU32>().as_ref()
    }
}

/// The spy has touched its page before it rises.
fn store_in(path: &'static str) {
    fs::write(path, [0; 4]).unwrap();
    let spy = Spy::prepared(|| {
        let word = map(path, true).unwrap();
        word.store(2, SeqCst);
        |secret: bool| word.store(secret.into(), SeqCst)
    });
    let word = map(path, false);
    spy.act();
    println!("{word:?} {:?}", fs::read(path));
}

fn tmp_segment() {
    store_in("/tmp/segment");
}

fn mount_segment() {
    store_in("/public/segment");
}

/// The spy may still read the page, and joins the queue on it.
fn futex_queue() {
    let word = map("/public/file", false).unwrap();
    let spy = Spy::prepared(|| {
        let own = map("/public/file", false).unwrap();
        |secret: bool| {
            _ = secret
                .then(|| raw(Call::new(FUTEX_WAIT, [at(own), own.load(SeqCst).into(), ANY, 1])))
        }
    });
    spy.act();
    println!("{:?}", raw(Call::new(FUTEX_WAKE, [at(word), 9, ANY])));
}

/// The spy's child is writing their page to a public file, again and again, as the tree rises.
fn write_from_a_shared_page() {
    fs::write("/tmp/page", [0; 4]).unwrap();
    let spy = Spy::prepared(|| {
        let word = map("/tmp/page", true).unwrap();
        let ((mut pinged, mut ping), (mut answered, mut answer)) =
            (pipe().unwrap(), pipe().unwrap());
        let races = std::env::args().nth(3).is_some_and(|scheduler| scheduler == "rr");
        fork(|| {
            let out = File::options().write(true).open("/public/file").unwrap();
            rustix::io::ioctl_fionbio(&pinged, true).unwrap();
            let mut asked = 0;
            while asked < 2 {
                let is_asked = pinged.read(&mut [0]).is_ok();
                asked += u32::from(is_asked);
                // SAFETY: only the host reads the page, and says so if it cannot.
                unsafe { libc::pwrite(out.as_raw_fd(), word.as_ptr().cast(), 4, 0) };
                if is_asked {
                    answer.write_all(b"!").unwrap();
                }
                if !races {
                    std::thread::sleep(Duration::from_millis(5));
                }
            }
            0
        });
        let mut await_a_write =
            move || ping.write_all(b"?").and_then(|()| answered.read_exact(&mut [0])).unwrap();
        await_a_write();
        move |secret: bool| {
            word.store(secret.into(), SeqCst);
            await_a_write();
        }
    });
    spy.act();
    println!("{:?}", fs::read("/public/file"));
}
