//! Stands in for the rest of the runtime: calls go to a real monitor in this process.

use std::cell::{Cell, RefCell};

use seif_abi::boot::Boot;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::{Call, Error, Reply};
use seif_calls::{Caller, Engine, Files};
use seif_monitor::{Config, Monitor, Outcome, Root, TaskId};

use crate::device::conversation::{Conversation, Session};
use crate::platform::ifc_outputs;

thread_local! {
    static TASK: RefCell<(Caller, Host)> = RefCell::new(new_task());
    /// The monotonic clock.
    pub static NOW: Cell<u64> = const { Cell::new(1) };
}

struct Host(Monitor, Vec<TaskId>);

/// Starts again with a public task that has alice's privilege.
pub fn restart() {
    TASK.set(new_task());
}

/// Whether the task still runs; it may have killed itself.
pub fn alive() -> bool {
    TASK.with_borrow(|(_, host)| host.0.census().tasks > 0)
}

fn new_task() -> (Caller, Host) {
    let mut monitor = Monitor::new(Config::default());
    let root =
        Root { name: Some("main".into()), privilege: "alice".parse().unwrap(), ..Root::default() };
    let task = monitor.add_root(root).unwrap();
    monitor.launch(task);
    (Caller::new(task), Host(monitor, Vec::new()))
}

/// One opening of the device by that task.
#[derive(Default)]
pub struct OpenDevice(Conversation);

impl Session for OpenDevice {
    fn conversation(&mut self) -> &mut Conversation {
        &mut self.0
    }

    fn now(&self) -> u64 {
        NOW.get()
    }

    fn call(&mut self, mut call: Call, outputs: &mut [Vec<u8>], _: bool) -> Reply {
        ifc_outputs::attach(&mut call, outputs).expect("the device has the call's outputs");
        TASK.with_borrow_mut(|(caller, host)| {
            let reply = caller.answer(host, &call);
            // A clone has no guest here, so it ends at once.
            host.1.drain(..).for_each(|child| host.0.end(child, Outcome::Exited(0)));
            for task in host.0.unreaped() {
                while host.0.reap(task).is_err() {}
            }
            host.0.drain(&mut Vec::new());
            reply
        })
    }

    fn boot_sandbox(&mut self, _: [u64; 2], _: &[u8], _: &[u8]) -> Reply {
        Error::errno(2).into()
    }
}

impl GuestMemory for Host {
    fn read(&mut self, from: UncheckedAddress, into: &mut [u8]) -> Result<(), Error> {
        let from = std::ptr::with_exposed_provenance(from.0.try_into().unwrap());
        // SAFETY: the device passes only its own buffers, with their lengths.
        unsafe { into.as_mut_ptr().copy_from(from, into.len()) };
        Ok(())
    }

    fn write(&mut self, to: UncheckedAddress, from: &[u8]) -> Result<(), Error> {
        let to = std::ptr::with_exposed_provenance_mut(to.0.try_into().unwrap());
        // SAFETY: as above.
        unsafe { from.as_ptr().copy_to(to, from.len()) };
        Ok(())
    }

    fn prepare(&mut self, _: UncheckedAddress, _: usize) -> Result<(), Error> {
        Ok(())
    }
}

impl Engine for Host {
    fn monitor<R>(&mut self, f: impl FnOnce(&mut Monitor) -> R) -> R {
        f(&mut self.0)
    }

    fn checkpoint(&mut self) -> Result<(), seif_monitor::Refusal> {
        Ok(())
    }

    fn start_clone(&mut self, child: TaskId, _: Reply) -> Result<(), Error> {
        self.1.push(child);
        Ok(())
    }

    fn start_fresh(&mut self, _: TaskId, _: Boot, _: Files) -> Result<(), Error> {
        Err(Error::HOST)
    }

    fn freeze(&mut self) -> Result<(), Error> {
        Err(Error::HOST)
    }
}
