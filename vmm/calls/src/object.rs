//! Labeled values, references and privileges.

use seif_abi::ifc::{DESTROY, MAX_LABEL, kind, outcome};
use seif_abi::{Call, Reply};
use seif_label::Privilege;
use seif_monitor::{Contents, Description, Handle, Monitor, Outcome, Resource};

use crate::Engine;
use crate::request::{Answer, Buffer, Request, done, using};

fn made(handle: Handle) -> Reply {
    Reply::ok([handle.0])
}

impl<E: Engine> Request<'_, E> {
    pub fn new_value(&mut self, call: &Call) -> Answer {
        let label = self.optional_label(Buffer::at(call, 0))?;
        let mut data = self.payload(Buffer::at(call, 2), Resource::Memory)?;
        self.ask(|monitor, task| {
            monitor.new_value(task, label.clone(), data.take(), using(call.args[4]))
        })
        .map(made)
    }

    pub fn unlabel(&mut self, call: &Call) -> Answer {
        let (value, using) = (Handle(call.args[0]), using(call.args[3]));
        let contents = self.ask(|monitor, task| monitor.unlabel(task, value, using))?;
        self.give_contents(Buffer::at(call, 1), &contents)
    }

    pub fn label_of(&mut self, call: &Call) -> Answer {
        let out = Buffer::at(call, 1);
        match self.ask(|monitor, task| monitor.describe(task, Handle(call.args[0])))? {
            Description::Value(label) => self.give_label(out, &label, kind::VALUE),
            Description::Reference(label) => self.give_label(out, &label, kind::REFERENCE),
            Description::Privilege(it) => {
                self.give(out, it.to_string().as_bytes(), [kind::PRIVILEGE, 0])
            }
        }
    }

    pub fn new_ref(&mut self, call: &Call) -> Answer {
        let label = self.optional_label(Buffer::at(call, 0))?;
        let mut data = self.payload(Buffer::at(call, 2), Resource::Memory)?;
        self.ask(|monitor, task| {
            monitor.new_ref(task, label.clone(), data.take(), using(call.args[4]))
        })
        .map(made)
    }

    pub fn read_ref(&mut self, call: &Call) -> Answer {
        let (cell, using) = (Handle(call.args[0]), using(call.args[3]));
        let contents = self.ask(|monitor, task| monitor.read_ref(task, cell, using))?;
        self.give_contents(Buffer::at(call, 1), &contents)
    }

    pub fn write_ref(&mut self, call: &Call) -> Answer {
        let (cell, using) = (Handle(call.args[0]), using(call.args[3]));
        let mut data = self.payload(Buffer::at(call, 1), Resource::Memory)?;
        self.ask(|monitor, task| monitor.write_ref(task, cell, data.take(), using)).map(done)
    }

    pub fn free(&mut self, call: &Call) -> Answer {
        let handle = Handle(call.args[0]);
        if call.flags & DESTROY != 0 {
            self.ask(|monitor, task| monitor.destroy(task, handle, using(call.args[1])))?;
        }
        self.ask(|monitor, task| monitor.free(task, handle)).map(done)
    }

    pub fn own_privilege(&mut self, _: &Call) -> Answer {
        Ok(made(self.ask(Monitor::own_privilege)?.unwrap_or(Handle(0))))
    }

    pub fn delegate(&mut self, call: &Call) -> Answer {
        let to: Privilege = self.text(Buffer::at(call, 1), MAX_LABEL)?.parse()?;
        self.ask(|monitor, task| monitor.delegate(task, using(call.args[0]), to.clone())).map(made)
    }

    pub fn combine(&mut self, call: &Call) -> Answer {
        let (a, b) = (using(call.args[0]), using(call.args[1]));
        self.ask(|monitor, task| monitor.combine(task, a, b)).map(made)
    }

    pub fn new_principal(&mut self, _: &Call) -> Answer {
        self.ask(Monitor::new_principal).map(made)
    }

    fn give_contents(&mut self, out: Buffer, contents: &Contents) -> Answer {
        let (how, code) = contents.outcome.map_or((outcome::DESTROYED, 0), Outcome::encode);
        self.give(out, &contents.data, [how, code.into()])
    }
}
