//! Small settings of a process.

use linux_raw_sys::prctl::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::thread::{self, NAME_SIZE};
use crate::user::Ptr;

const DEFAULT_TIMER_SLACK: u64 = 50_000;
/// The highest capability that Linux has.
const LAST_CAPABILITY: u64 = 40;
/// The one personality flag that is accepted, since addresses are never random.
const ADDR_NO_RANDOMIZE: u32 = 0x4_0000;

/// They are remembered and inherited, and have no other effect in a guest.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Settings {
    timer_slack: u64,
    pub nice: i32,
    pub policy: u32,
    personality: u32,
    undumpable: u16,
    no_new_privileges: u16,
}

pub fn prctl(option: u32, argument: u64) -> Result<u64> {
    let this = thread::current();
    let (process, settings) = (&this.process, this.process.settings.get());
    match (option, argument) {
        (PR_GET_DUMPABLE, _) => return Ok((settings.undumpable == 0).into()),
        (PR_GET_NO_NEW_PRIVS, _) => return Ok(settings.no_new_privileges.into()),
        (PR_GET_TIMERSLACK, _) if settings.timer_slack == 0 => return Ok(DEFAULT_TIMER_SLACK),
        (PR_GET_TIMERSLACK, _) => return Ok(settings.timer_slack),
        (PR_SET_DUMPABLE, 0 | 1) => process.adjust(|it| it.undumpable = (argument == 0).into()),
        (PR_SET_NO_NEW_PRIVS, 1) => process.adjust(|it| it.no_new_privileges = 1),
        (PR_SET_TIMERSLACK, _) => process.adjust(|it| it.timer_slack = argument),
        (PR_GET_NAME, _) => Ptr::new(argument).write(this.name.get())?,
        (PR_SET_NAME, _) => {
            let bytes = (0..NAME_SIZE - 1).map(|index| Ptr::<u8>::new(argument).add(index).read());
            let name: Result<alloc::vec::Vec<_>> = bytes.take_while(|it| *it != Ok(0)).collect();
            this.set_name(&name?);
        }
        (PR_GET_TID_ADDRESS, _) => Ptr::new(argument).write(this.clear_tid.get())?,
        (PR_GET_PDEATHSIG | PR_GET_CHILD_SUBREAPER, _) => Ptr::new(argument).write(0_u32)?,
        (PR_SET_PDEATHSIG | PR_SET_CHILD_SUBREAPER, 0)
        | (PR_GET_KEEPCAPS | PR_GET_SECCOMP | PR_GET_SECUREBITS, _)
        | (PR_CAPBSET_READ, ..=LAST_CAPABILITY) => {}
        _ => return Err(Errno::EINVAL),
    }
    Ok(0)
}

pub fn personality(new: u64) -> Result<u32> {
    let process = &thread::current().process;
    let old = process.settings.get().personality;
    match new.u32() {
        u32::MAX => {}
        new @ (0 | ADDR_NO_RANDOMIZE) => process.adjust(|settings| settings.personality = new),
        _ => return Err(Errno::EINVAL),
    }
    Ok(old)
}
