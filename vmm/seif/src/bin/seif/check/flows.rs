//! Where data of each label can end up.
//!
//! This is an upper bound. Any task can find any other by name, and send it data or a privilege, so
//! pipes do not narrow it: only labels, clearances and the privileges in the manifest do.

use std::collections::{BTreeMap, BTreeSet};

use seif::label::TooLarge;
use seif::{Label, Privilege};

use super::place::{Kind, Place, places};
use crate::manifest::{Manifest, TaskEntry};

/// Whose consent a flow needs: one task from each of these sets.
type Consent<'a> = BTreeSet<Vec<&'a str>>;

pub struct Flows<'a> {
    tasks: Vec<(&'a TaskEntry, Vec<Place>)>,
    privileges: Vec<(&'a str, &'a Privilege)>,
}

impl<'a> Flows<'a> {
    pub fn new(manifest: &'a Manifest) -> Self {
        let tasks = manifest.tasks.iter();
        let privilege = |task: &'a TaskEntry| Some((&*task.name, task.options.privilege.as_ref()?));
        Self {
            privileges: tasks.clone().filter_map(privilege).collect(),
            tasks: tasks.map(|task| (task, places(manifest, task))).collect(),
        }
    }

    pub fn tasks(&self) -> &[(&'a TaskEntry, Vec<Place>)] {
        &self.tasks
    }

    /// Whether data at `label` can get to anything that outlasts the run.
    pub fn can_leave(&self, label: &Label) -> Result<bool, TooLarge> {
        Ok(!self.destinations(label)?.is_empty())
    }

    /// What all these flows need, or `None` if the manifest has no privileges that allow them.
    fn consent(&self, flows: &[(&Label, &Label)]) -> Result<Option<Consent<'a>>, TooLarge> {
        let (mut needed, mut consent) = (Privilege::none(), Consent::new());
        while let Some(obstacle) = flows.iter().find_map(|(from, to)| from.obstacle(to, &needed)) {
            let clause = Privilege::from(obstacle.clause().clone());
            let holders = self.privileges.iter().filter(|(_, own)| own.delegates(&clause));
            let holders: Vec<_> = holders.map(|&(name, _)| name).collect();
            if holders.is_empty() {
                return Ok(None);
            }
            consent.insert(holders);
            needed = needed.and(&clause)?;
        }
        Ok(Some(consent))
    }

    fn readers(&self, label: &Label) -> Result<Vec<String>, TooLarge> {
        let mut readers = BTreeMap::<_, Vec<&str>>::new();
        for (task, _) in &self.tasks {
            if let Some(consent) = self.consent(&[(label, &task.clearance())])? {
                readers.entry(consent).or_default().push(&task.name);
            }
        }
        Ok(readers.iter().map(|(consent, names)| names.join(", ") + &through(consent)).collect())
    }

    fn destinations(&self, label: &Label) -> Result<Vec<String>, TooLarge> {
        // Several tasks may write to one place, each with the consent that it needs.
        let mut found = BTreeMap::<_, BTreeSet<Consent>>::new();
        for (task, places) in &self.tasks {
            let (start, clearance) = (task.label(), task.clearance());
            for place in places.iter().filter(|it| it.is_written && it.kind != Kind::Pipe) {
                let flows = [(label, &clearance), (label, &place.label), (&start, &place.label)];
                if let Some(consent) = self.consent(&flows)? {
                    found.entry((&place.name, &place.label)).or_default().insert(consent);
                }
            }
        }
        let lines = found.iter().map(|((name, label), ways)| {
            let is_least = |way: &&Consent| !ways.iter().any(|it| it != *way && it.is_subset(way));
            let ways: Vec<_> = ways.iter().filter(is_least).map(through).collect();
            format!("{name} ({label}){}", ways.join(", or"))
        });
        Ok(lines.collect())
    }

    /// Each label that data enters at, and where.
    fn sources(&self) -> BTreeMap<Label, BTreeSet<String>> {
        let mut sources = BTreeMap::<_, BTreeSet<_>>::new();
        for (task, places) in &self.tasks {
            for place in places.iter().filter(|place| place.is_read) {
                sources.entry(place.label.clone()).or_default().insert(place.name.clone());
            }
            sources.entry(task.label()).or_default().insert(format!("task {}", task.name));
        }
        sources
    }
}

fn through(consent: &Consent) -> String {
    let one_of = |names: &Vec<&str>| match names.join(" or ") {
        text if names.len() > 1 && consent.len() > 1 => format!("({text})"),
        text => text,
    };
    match consent.iter().map(one_of).collect::<Vec<_>>()[..] {
        [] => String::new(),
        [ref one] => format!(", through the privilege of {one}"),
        ref all => format!(", through the privileges of {}", all.join(" and ")),
    }
}

/// A paragraph for each label, the secret ones first.
pub fn describe(manifest: &Manifest) -> Result<Vec<String>, TooLarge> {
    let flows = Flows::new(manifest);
    let mut sources: Vec<_> = flows.sources().into_iter().collect();
    sources.sort_by_key(|(label, _)| label.secrecy().is_true());
    let mut lines = Vec::new();
    for (label, origins) in sources {
        lines.push(format!("Data labeled {label}"));
        let origins = Vec::from_iter(origins).join(", ");
        for (heading, mut items, none) in [
            ("is in", vec![origins], ""),
            ("can be read by", flows.readers(&label)?, "no task"),
            ("can end up in", flows.destinations(&label)?, "no output, mount or endpoint"),
        ] {
            items.extend(items.is_empty().then(|| none.into()));
            let headings = [heading].into_iter().chain(std::iter::repeat(""));
            lines
                .extend(headings.zip(items).map(|(heading, item)| format!("  {heading:16}{item}")));
        }
        lines.push(String::new());
    }
    for path in manifest.run.report.iter().chain(&manifest.run.trace) {
        lines.push(format!(
            "{} is for the operator, and can hold data of any label",
            path.display()
        ));
    }
    Ok(lines)
}
