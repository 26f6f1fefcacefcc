//! The primitives whose cost is split into parts: as calls in a guest, and as the monitor's rules.

use std::hint::black_box;

use seif::Label;
use seif_abi::{Call, ifc};
use seif_monitor::{Monitor, Outgoing, Receive, Root};
use serde::{Deserialize, Serialize};

use super::Result;
use super::gate::{self, Gate, call, input, output};
use super::samples::{self, Samples};

/// How many operations make one sample.
const BATCH: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Primitive {
    GetLabel,
    SetLabel,
    Flows,
    Join,
    Meet,
    SendRecv,
    LabelFree,
    Unlabel,
    LabelOf,
    WriteRef,
    ReadRef,
}

/// One primitive, by a task whose label has this many clauses.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Case {
    pub primitive: Primitive,
    pub payload: usize,
    pub clauses: usize,
}

use Primitive::*;

impl Primitive {
    pub const ALL: [Self; 11] = [
        GetLabel, SetLabel, Flows, Join, Meet, SendRecv, LabelFree, Unlabel, LabelOf, WriteRef,
        ReadRef,
    ];

    pub fn name(self) -> &'static str {
        match self {
            GetLabel => "getLabel",
            SetLabel => "setLabel",
            Flows => "flows",
            Join => "join",
            Meet => "meet",
            SendRecv => "send, recv",
            LabelFree => "label, free",
            Unlabel => "unlabel",
            LabelOf => "labelOf",
            WriteRef => "write a reference",
            ReadRef => "read a reference",
        }
    }

    /// Those that must be undone to be repeated take two.
    pub fn calls(self) -> f64 {
        if matches!(self, SendRecv | LabelFree) { 2. } else { 1. }
    }

    pub fn has_payload(self) -> bool {
        matches!(self, SendRecv | LabelFree | Unlabel | WriteRef | ReadRef)
    }
}

impl Case {
    /// The task's label, and one just below it.
    pub fn labels(self) -> Result<[Label; 2]> {
        let label = |count: usize| match count {
            0 => Ok(Label::public()),
            _ => (0..count).map(|i| format!("p{i}")).collect::<Vec<_>>().join(" & ").parse(),
        };
        Ok([label(self.clauses)?, label(self.clauses.saturating_sub(1))?])
    }

    /// Times it in a guest that has the first of [`Self::labels`].
    pub fn in_guest(self, count: u32) -> Result<Samples> {
        let (gate, texts) = (Gate::find()?, self.labels()?.map(|label| label.to_string()));
        let (payload, mut room) = (vec![1; self.payload], vec![0; self.payload.max(4096)]);
        let [own, lower] = texts.each_ref().map(|text| input(text.as_bytes()));
        let (data, out) = (input(&payload), output(&mut room));
        let new = |op| call(op, &[&own, &data]);
        let [value, cell] = [gate.make(&new(ifc::LABEL))?[0], gate.make(&new(ifc::NEW_REF))?[0]];
        let id = gate.make(&Call::new(ifc::TASK_ID, []))?[0];
        let first = match self.primitive {
            GetLabel => call(ifc::GET_LABEL, &[&out]),
            SetLabel => call(ifc::SET_LABEL, &[&own]),
            Flows => call(ifc::LABEL_FLOWS, &[&lower, &own]),
            Join => call(ifc::LABEL_JOIN, &[&lower, &own, &out]),
            Meet => call(ifc::LABEL_MEET, &[&lower, &own, &out]),
            SendRecv => gate::send(id, &payload),
            LabelFree => new(ifc::LABEL),
            Unlabel => call(ifc::UNLABEL, &[&[value], &out]),
            LabelOf => call(ifc::LABEL_OF, &[&[value], &out]),
            WriteRef => call(ifc::WRITE_REF, &[&[cell], &data]),
            ReadRef => call(ifc::READ_REF, &[&[cell], &out]),
        };
        let recv = call(ifc::RECV, &[&out]).with(ifc::TRUNCATE);
        samples::take(count, BATCH, || {
            let [made, ..] = gate.make(&first)?;
            match self.primitive {
                SendRecv => gate.make(&recv).map(drop),
                LabelFree => gate.make(&Call::new(ifc::FREE, [made])).map(drop),
                _ => Ok(()),
            }
        })
    }

    /// Times the monitor's rule alone, with no payload.
    pub fn in_monitor(self, count: u32) -> Result<Samples> {
        let ([own, lower], mut monitor) = (self.labels()?, Monitor::new(Default::default()));
        let task = monitor.add_root(Root { label: own.clone(), ..Root::default() })?;
        let value = monitor.new_value(task, None, Vec::new(), None)?;
        let cell = monitor.new_ref(task, None, Vec::new(), None)?;
        samples::take(count, 4 * BATCH, || {
            let (monitor, own, lower) = black_box((&mut monitor, &own, &lower));
            match self.primitive {
                GetLabel => keep(monitor.label(task)?),
                SetLabel => monitor.set_label(task, own, None)?,
                Flows => keep(lower.flows_to(own)),
                Join => keep(lower.join(own)?),
                Meet => keep(lower.meet(own)?),
                SendRecv => {
                    monitor.send(task, task, Outgoing::default())?;
                    keep(monitor.recv(task, Receive::default(), |_| Some(0))?);
                }
                LabelFree => {
                    let made = monitor.new_value(task, Some(own.clone()), Vec::new(), None)?;
                    monitor.free(task, made)?;
                }
                Unlabel => keep(monitor.unlabel(task, value, None)?),
                LabelOf => keep(monitor.describe(task, value)?),
                WriteRef => monitor.write_ref(task, cell, Vec::new(), None)?,
                ReadRef => keep(monitor.read_ref(task, cell, None)?),
            }
            Ok(())
        })
    }
}

fn keep<T>(result: T) {
    black_box(result);
}
