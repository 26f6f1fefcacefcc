//! `sandbox` both ways, templates, results and `kill`.

use seif_abi::boot::{Boot, MAX_BOOT, kind};
use seif_abi::{Call, Error, Reply, file, ifc};
use seif_monitor::{Budget, Monitor, Outcome, Refusal, Resource, Sandbox, TaskId};
use zerocopy::{FromZeros, IntoBytes};

use crate::request::{Answer, Buffer, Request, done, using};
use crate::{Engine, Failure, Files};

/// The most bytes of options, those that later releases add included.
const MAX_OPTIONS: usize = 4096;

impl<E: Engine> Request<'_, E> {
    pub fn sandbox(&mut self, call: &Call) -> Answer {
        let options = self.options(Buffer::at(call, 0), false)?;
        let child = self.ask(|monitor, task| monitor.sandbox(task, &options))?;
        let started = self.engine.start_clone(child, Reply::ok([self.task.0, 1]));
        self.launch(child, started).and(Ok(Reply::ok([child.0, 0])))
    }

    pub fn sandbox_boot(&mut self, call: &Call) -> Answer {
        let options = self.options(Buffer::at(call, 0), true)?;
        let stdio = [None, Some((kind::FILE, file::STDOUT)), Some((kind::FILE, file::STDERR))];
        let boot = Boot { stdio, ..self.boot(Buffer::at(call, 2))? };
        let child = self.ask(|monitor, task| monitor.sandbox(task, &options))?;
        let started = self.engine.start_fresh(child, boot, Files::Run);
        self.launch(child, started).and(Ok(Reply::ok([child.0])))
    }

    pub fn freeze(&mut self, _: &Call) -> Answer {
        self.ask(|monitor, task| {
            monitor.may_freeze(task).then_some(()).ok_or(Refusal::NotTemplate)
        })?;
        self.engine.freeze().map_err(Failure::Engine)?;
        self.ask(Monitor::freeze).map(done)
    }

    pub fn set_result(&mut self, call: &Call) -> Answer {
        let mut data = self.payload(Buffer::at(call, 0), Resource::Memory)?;
        self.ask(|monitor, task| monitor.set_result(task, data.take())).map(done)
    }

    pub fn kill(&mut self, call: &Call) -> Answer {
        let (target, using) = (TaskId(call.args[0]), using(call.args[1]));
        self.ask(|monitor, task| monitor.kill(task, target, using)).map(done)
    }

    pub fn boot(&mut self, from: Buffer) -> Result<Boot, Failure> {
        let record = self.bytes(from, "the length of the arguments", MAX_BOOT)?;
        Boot::decode(&record).ok_or(Failure::Malformed("the boot record"))
    }

    /// Lets a child run. If its guest could not be made, fails only if the caller may know.
    pub fn launch(&mut self, child: TaskId, started: Result<(), Error>) -> Result<(), Failure> {
        self.ask(|monitor, _| {
            Ok(match started {
                Ok(()) => {
                    monitor.launch(child);
                    Ok(())
                }
                Err(Error::BUDGET) if monitor.cancel(child, Outcome::OutOfMemory) => {
                    Err(Refusal::Budget(Resource::Memory).into())
                }
                Err(Error::BUDGET) => Ok(()),
                Err(error) if monitor.cancel(child, Outcome::NotStarted(126)) => {
                    Err(Failure::Engine(error))
                }
                Err(_) => Ok(()),
            })
        })?
    }

    fn options(&mut self, from: Buffer, fresh: bool) -> Result<Sandbox, Failure> {
        let bytes = self.bytes(from, "the length of the options", MAX_OPTIONS)?;
        let (known, unknown) = bytes.split_at(bytes.len().min(size_of::<ifc::Sandbox>()));
        if unknown.iter().any(|&byte| byte != 0) {
            return Err(Failure::Unused);
        }
        let mut given = ifc::Sandbox::new_zeroed();
        given.as_mut_bytes()[..known.len()].copy_from_slice(known);

        let ifc::Budget { memory, tasks, handles, queued, cpu, disk } = given.budget;
        let amounts = [
            (Resource::Memory, memory),
            (Resource::Tasks, tasks),
            (Resource::Handles, handles),
            (Resource::Queued, queued),
            (Resource::Cpu, cpu),
            (Resource::Tmp, disk),
        ];
        let amounts = amounts.into_iter().filter(|&(_, amount)| amount != 0);
        let mut label = |text: ifc::Text| self.optional_label(Buffer(text.address, text.len));
        Ok(Sandbox {
            fresh,
            label: label(given.label)?,
            clearance: label(given.clearance)?,
            result: label(given.result)?,
            privilege: using(given.privilege),
            budget: amounts.fold(Budget::default(), |budget, (of, amount)| budget.with(of, amount)),
        })
    }
}
