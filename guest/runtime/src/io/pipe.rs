//! Pipes.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_NONBLOCK, O_RDONLY, O_WRONLY, S_IFIFO};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::Stat;
use seif_abi::process::style;

use super::DESCRIPTOR_FLAGS;
use super::channel::End;
use super::queue::Extras;
use crate::errno::{Errno, Result};
use crate::fs::{self, Description, Export, File, How, Readiness, Source, Target, device};
use crate::num::Narrow;
use crate::user::Ptr;

pub struct Pipe(pub Rc<End>);

pub fn pipe(numbers: Ptr<[u32; 2]>) -> Result {
    pipe2(numbers, 0)
}

pub fn pipe2(numbers: Ptr<[u32; 2]>, flags: u32) -> Result {
    let waiting = fs::only(flags, DESCRIPTOR_FLAGS)? & O_NONBLOCK;
    let [read, write] = End::pair(style::PIPE);
    let read = Description::new(Pipe(read), O_RDONLY | waiting);
    fs::install_pair([read, Description::new(Pipe(write), O_WRONLY | waiting)], flags, numbers)
}

impl File for Pipe {
    fn read(&self, into: Target<'_>, how: How) -> Result<usize> {
        Ok(self.0.read(into, how, false)?.count)
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        self.0.write(from, how, Extras::default())
    }

    fn readiness(&self) -> Readiness {
        self.0.readiness()
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        argument.cast().write((self.0.status()?.available as u64).u32()).map(|()| 0)
    }

    fn stat(&self) -> Result<Stat> {
        Ok(fs::made_up_stat(device::PIPES, self.0.inode(), S_IFIFO | 0o600))
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(format!("pipe:[{}]", self.0.inode()).into())
    }

    fn share(&self) -> Result {
        self.0.share()
    }

    fn export(&self, out: &mut Export) -> Result {
        self.0.export(out)
    }
}
