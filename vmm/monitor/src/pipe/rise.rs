//! The pipes that change their label with their holders.

use std::collections::{BTreeMap, BTreeSet};

use seif_label::Label;

use super::state::State;
use super::{End, Pipe, PipeId};
use crate::guard::standing_write;
use crate::{Charge, Modify, Monitor, Permit, TaskId};

impl State {
    /// The ends that are on their way through it.
    fn carried(&self) -> impl Iterator<Item = &End> {
        let queues = self.sides.iter().map(|side| &side.output).filter(|it| it.has_envelopes());
        let envelopes = queues.flat_map(|it| it.pieces()).filter_map(|it| it.envelope.as_ref());
        envelopes.flat_map(|envelope| envelope.ends.iter().flatten())
    }
}

impl Monitor {
    /// The pipes at the permit's label that only these tasks can reach, by a handle or through
    /// another such pipe. Unless they are a tree, only records and those with a name count.
    pub(crate) fn inner_pipes(&self, members: &[TaskId], own: &Permit<Modify>) -> BTreeSet<PipeId> {
        let is_tree = self.tree(own.task()).is_some();
        let may_rise = |pipe: &Pipe| is_tree || pipe.name.is_some() || pipe.is_private();
        let state = |pipe: &PipeId| self.pipes[pipe].state.read(own);
        let tasks = members.iter().filter_map(|&member| self.record(member));
        let mut ends: Vec<_> = tasks.flat_map(|task| task.pipes.ends.values().flatten()).collect();
        let mut held = BTreeMap::<_, u64>::new();
        while let Some(End { pipe, label, .. }) = ends.pop() {
            if label == own.label() && may_rise(&self.pipes[pipe]) {
                let count = held.entry(*pipe).or_default();
                *count += 1;
                ends.extend((*count == 1).then(|| state(pipe).carried()).into_iter().flatten());
            }
        }
        let now = self.now(own.task()).unwrap_or_default();
        let is_outer = |pipe: &PipeId| {
            state(pipe).holders() != held[pipe]
                || state(pipe).sides.iter().any(|it| it.closed > now)
        };
        let mut outer: Vec<_> = held.keys().copied().filter(is_outer).collect();
        while let Some(pipe) = outer.pop() {
            if held.remove(&pipe).is_some() {
                outer.extend(state(&pipe).carried().map(End::pipe));
            }
        }
        held.into_keys().collect()
    }

    /// Takes inner pipes to their holders' new label. What they have cost stays spent, since when
    /// they are freed is known only there.
    pub(crate) fn raise_pipes(
        &mut self,
        (members, inner): (&[TaskId], &BTreeSet<PipeId>),
        own: &Permit<Modify>,
        to: &Label,
    ) {
        let (task, home) = (own.task(), self.home_after(own.task(), to));
        for &member in members {
            let ends = self.record(member).into_iter().flat_map(|it| it.pipes.ends.values());
            for end in ends.flatten().cloned().collect::<Vec<_>>() {
                self.recall_rings(task, &end, |side| side.is_used_by(member));
            }
        }
        let (names, mut lost) = (self.record(task).map_or(0, |it| it.pipes.home.names), Vec::new());
        for &pipe in inner {
            let Some(Pipe { state, name, .. }) = self.pipes.get_mut(&pipe) else { continue };
            state.modify(own).charges.iter_mut().for_each(Charge::forfeit);
            let sides = state.modify(own).sides.iter_mut();
            for envelope in sides.flat_map(|side| side.output.envelopes_mut()) {
                envelope.follow_rise(task, [names, home.names]);
                for slot in &mut envelope.ends {
                    match slot {
                        Some(end) if inner.contains(&end.pipe) => end.label = to.clone(),
                        _ => lost.extend(slot.take_if(|end| !to.flows_to(&end.label))),
                    }
                }
            }
            state.relabel(own, to);
            if let Some(name) = name.clone().filter(|name| self.drop_name(own, pipe, name)) {
                self.give_name(&standing_write(task, to), pipe, (home.names, name.1));
            }
        }
        lost.iter().for_each(|end| self.close_end(task, end, task));
        for &member in members {
            let Some(pipes) = self.record_mut(member).map(|task| &mut task.pipes) else { continue };
            let ends = pipes.ends.values_mut().flatten();
            ends.filter(|end| inner.contains(&end.pipe)).for_each(|end| end.label = to.clone());
            pipes.home = home.clone();
        }
    }
}
