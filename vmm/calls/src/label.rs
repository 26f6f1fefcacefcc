//! The task's own id, label and clearance, and the operations on labels.

use seif_abi::ifc::MAX_NAME;
use seif_abi::{Call, Reply};

use crate::Engine;
use crate::request::{Answer, Buffer, Request, done, using};

impl<E: Engine> Request<'_, E> {
    pub fn task_id(&mut self, _: &Call) -> Answer {
        let maker = self.ask(|monitor, task| monitor.maker(task))?;
        Ok(Reply::ok([self.task.0, maker.unwrap_or_default().0]))
    }

    pub fn get_label(&mut self, call: &Call) -> Answer {
        let label = self.ask(|monitor, task| monitor.label(task).cloned())?;
        self.give_label(Buffer::at(call, 0), &label, 0)
    }

    pub fn set_label(&mut self, call: &Call) -> Answer {
        let label = self.label(Buffer::at(call, 0))?;
        self.ask(|monitor, task| monitor.set_label(task, &label, using(call.args[2]))).map(done)
    }

    pub fn get_clearance(&mut self, call: &Call) -> Answer {
        let label = self.ask(|monitor, task| monitor.clearance(task).cloned())?;
        self.give_label(Buffer::at(call, 0), &label, 0)
    }

    pub fn set_clearance(&mut self, call: &Call) -> Answer {
        let label = self.label(Buffer::at(call, 0))?;
        self.ask(|monitor, task| monitor.set_clearance(task, &label)).map(done)
    }

    pub fn reason(&mut self, call: &Call) -> Answer {
        let reason = self.ask(|monitor, task| monitor.reason(task).map(str::to_owned))?;
        self.give(Buffer::at(call, 0), reason.as_bytes(), [0; 2])
    }

    pub fn lookup(&mut self, call: &Call) -> Answer {
        let name = self.text(Buffer::at(call, 0), MAX_NAME)?;
        Ok(Reply::ok([self.engine.monitor(|monitor| monitor.lookup(&name)).unwrap_or_default().0]))
    }

    pub fn label_flows(&mut self, call: &Call) -> Answer {
        let (a, b) = (self.label(Buffer::at(call, 0))?, self.label(Buffer::at(call, 2))?);
        let privilege = self.ask(|monitor, task| monitor.privilege(task, using(call.args[4])))?;
        Ok(Reply::ok([a.flows_to_with(&b, &privilege).into()]))
    }

    pub fn label_join(&mut self, call: &Call) -> Answer {
        let (a, b) = (self.label(Buffer::at(call, 0))?, self.label(Buffer::at(call, 2))?);
        self.give_label(Buffer::at(call, 4), &a.join(&b)?, 0)
    }

    pub fn label_meet(&mut self, call: &Call) -> Answer {
        let (a, b) = (self.label(Buffer::at(call, 0))?, self.label(Buffer::at(call, 2))?);
        self.give_label(Buffer::at(call, 4), &a.meet(&b)?, 0)
    }

    pub fn label_downgrade(&mut self, call: &Call) -> Answer {
        let label = self.label(Buffer::at(call, 0))?;
        let privilege = self.ask(|monitor, task| monitor.privilege(task, using(call.args[4])))?;
        self.give_label(Buffer::at(call, 2), &label.downgrade(&privilege)?, 0)
    }
}
