//! IFC calls from inside a guest, with nothing between the workload and the runtime's gate.

use seif_abi::{Call, Reply, Values, flag, gate, ifc};

use super::Result;

#[derive(Clone, Copy)]
pub struct Gate(gate::Gate);

/// A buffer that a call reads, as two arguments.
pub fn input(bytes: &[u8]) -> [u64; 2] {
    [bytes.as_ptr().expose_provenance() as u64, bytes.len() as u64]
}

/// One that it writes. It must outlive the calls that are made with it.
pub fn output(bytes: &mut [u8]) -> [u64; 2] {
    [bytes.as_mut_ptr().expose_provenance() as u64, bytes.len() as u64]
}

/// A call whose arguments are these, in a row.
pub fn call(op: u32, parts: &[&[u64]]) -> Call {
    let mut call = Call::new(op, []);
    call.args.iter_mut().zip(parts.concat()).for_each(|(slot, word)| *slot = word);
    call
}

/// Sends at the task's own label.
pub fn send(to: u64, data: &[u8]) -> Call {
    call(ifc::SEND, &[&[to, 0, 0], &input(data)])
}

/// Waits for a message, and has no room for its label.
pub fn recv(data: &mut [u8]) -> Call {
    call(ifc::RECV, &[&output(data)]).with(flag::WAIT | ifc::TRUNCATE)
}

impl Gate {
    pub fn find() -> Result<Self> {
        // SAFETY: this syscall takes no pointer, and Linux has none with its number.
        let found = unsafe { libc::syscall(gate::SYSCALL.into(), u64::from(gate::VERSION)) };
        let address = usize::try_from(found).or(Err("this workload runs only in a guest"))?;
        // SAFETY: the runtime gave this as the address of its gate.
        Ok(Self(unsafe { std::mem::transmute::<usize, gate::Gate>(address) }))
    }

    pub fn make(self, call: &Call) -> Result<Values> {
        let mut reply = Reply::default();
        // SAFETY: the workloads keep each call's buffers alive, and read none during a call.
        unsafe { self.0(call, &raw mut reply) };
        check(call, reply)
    }

    /// Makes calls as one. It fails if any of them does.
    pub fn batch(self, calls: &[Call], replies: &mut [Reply]) -> Result<()> {
        let (mut done, replies) = (0_u64, &mut replies[..calls.len()]);
        let (from, to) =
            (calls.as_ptr().expose_provenance(), replies.as_mut_ptr().expose_provenance());
        let arguments = [from, to, calls.len(), (&raw mut done).expose_provenance()];
        self.make(&Call::new(ifc::BATCH, arguments.map(|word| word as u64)).with(flag::WAIT))?;
        calls.iter().zip(replies).try_for_each(|(call, reply)| check(call, *reply).map(drop))
    }

    /// Runs `child`, given its parent's id, in a clone. Gives the clone's id.
    pub fn sandbox(self, options: &[u8], child: impl FnOnce(u64) -> Result<()>) -> Result<u64> {
        match self.make(&call(ifc::SANDBOX, &[&input(options)]))? {
            [id, 0, ..] => Ok(id),
            [parent, ..] => leave(child(parent)),
        }
    }

    /// Waits for a child that was given a result label.
    pub fn join(self, child: u64) -> Result<()> {
        let [_, how, code, ..] = self.make(&Call::new(ifc::UNLABEL, [child]).with(flag::WAIT))?;
        self.make(&Call::new(ifc::FREE, [child]))?;
        if (how, code) == (ifc::outcome::EXITED, 0) { Ok(()) } else { Err("a child failed".into()) }
    }
}

/// Ends a child process or a clone, and runs nothing that its parent will run too.
pub fn leave(result: Result<()>) -> ! {
    let status = result.map_or_else(|error| (eprintln!("{error}"), 1).1, |()| 0);
    // SAFETY: it only ends the process.
    unsafe { libc::_exit(status) }
}

fn check(call: &Call, reply: Reply) -> Result<Values> {
    reply.result().map_err(|error| format!("call {:#x} failed with {}", call.op, error.0).into())
}
