//! Where data of each label can end up.
//!
//! This is an upper bound. Any task can find any other by name, and send it data or a privilege, so
//! pipes do not narrow it: only labels, clearances and the privileges in the manifest do.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use seif::Label;

use super::consent::{Consent, Holders, Privileges};
use super::effort::{Effort, Result};
use super::implied::FormulaIndex;
use super::place::{Kind, Place, Wired};
use crate::manifest::Manifest;
use crate::text::brief;

/// The lists of all labels together hold about this many items, and each at least `MIN_LISTED`.
const MAX_LISTED: usize = 1 << 15;
const MIN_LISTED: usize = 4;
/// The most tasks that are tried as a way to one place.
const MAX_WAYS: usize = 32;

pub struct Flows<'a> {
    tasks: &'a [Wired<'a>],
    /// The secrecy of each task's clearance.
    clearances: FormulaIndex<'a>,
    destinations: Vec<Destination<'a>>,
    /// The secrecy of each destination.
    labels: FormulaIndex<'a>,
    privileges: Privileges<'a>,
    effort: &'a Effort,
}

/// A place that outlasts the run, and the tasks that can write to it.
struct Destination<'a> {
    /// With its label.
    name: String,
    label: &'a Label,
    /// The consent that each needs for its own first label, the least first, and its clearance.
    writers: Vec<(Consent, &'a Label)>,
    clearances: FormulaIndex<'a>,
    /// The writers that need each consent.
    needing: HashMap<Holders, Vec<usize>>,
}

impl<'a> Destination<'a> {
    fn new(name: &str, label: &'a Label, writers: BTreeSet<(Consent, &'a Label)>) -> Self {
        let mut writers = Vec::from_iter(writers);
        writers.sort_by_key(|(consent, _)| consent.len());
        let mut needing = HashMap::<_, Vec<_>>::new();
        for (number, (consent, _)) in writers.iter().enumerate() {
            consent.iter().for_each(|&holders| needing.entry(holders).or_default().push(number));
        }
        let clearances = FormulaIndex::new(writers.iter().map(|&(_, it)| it.secrecy()));
        let name = format!("{} ({})", brief(name), brief(label));
        Self { name, label, writers, clearances, needing }
    }
}

/// The first items of a list, and whether it has more.
type Listed = (Vec<String>, bool);

impl<'a> Flows<'a> {
    pub fn new(manifest: &'a Manifest, tasks: &'a [Wired<'a>], effort: &'a Effort) -> Result<Self> {
        let privileges = Privileges::new(manifest, effort);
        let mut writers = BTreeMap::<_, BTreeSet<_>>::new();
        for task in tasks {
            for place in task.places.iter().filter(|it| it.is_written && it.kind != Kind::Pipe) {
                if let Some(consent) = privileges.consent(&task.label, &place.label)? {
                    effort.spend(task.clearance.size())?;
                    let key = (&*place.name, &place.label);
                    writers.entry(key).or_default().insert((consent, &task.clearance));
                }
            }
        }
        let destinations = writers.into_iter().map(|(it, all)| Destination::new(it.0, it.1, all));
        let destinations: Vec<_> = destinations.collect();
        Ok(Self {
            tasks,
            clearances: FormulaIndex::new(tasks.iter().map(|task| task.clearance.secrecy())),
            labels: FormulaIndex::new(destinations.iter().map(|it| it.label.secrecy())),
            destinations,
            privileges,
            effort,
        })
    }

    /// Whether data at `label` can get to anything that outlasts the run.
    pub fn can_leave(&self, label: &'a Label) -> Result<bool> {
        Ok(self.destinations(label, 0)?.1)
    }

    /// Which of `count` indexed labels are worth trying as a place for data at `label`. Those that
    /// keep one of its secrets come first, and are the only ones if no privilege can release that.
    fn candidates(
        &self,
        label: &'a Label,
        index: &FormulaIndex<'a>,
        count: usize,
    ) -> Result<impl Iterator<Item = Result<usize>>> {
        let (mut key, mut others) = (label.secrecy().clauses().next(), 0..count);
        for clause in label.secrecy().clauses() {
            if self.privileges.holders(clause)?.is_none() {
                (key, others) = (Some(clause), 0..0);
                break;
            }
        }
        let keepers = key.into_iter().flat_map(|clause| index.implying(clause, self.effort));
        let mut seen = HashSet::new();
        let all = keepers.chain(others.map(Ok));
        Ok(all.filter(move |it| it.as_ref().map_or(true, |&number| seen.insert(number))))
    }

    fn readers(&self, label: &'a Label, most: usize) -> Result<Listed> {
        let mut found = Vec::new();
        for number in self.candidates(label, &self.clearances, self.tasks.len())? {
            let number = number?;
            let consent = self.privileges.consent(label, &self.tasks[number].clearance)?;
            found.extend(consent.map(|consent| (consent, number)));
            if found.len() > most {
                break;
            }
        }
        let mut groups = BTreeMap::<_, BTreeSet<_>>::new();
        for (consent, number) in found.iter().take(most) {
            groups.entry(consent).or_default().insert(*number);
        }
        let line = |(consent, numbers): (&&Consent, &BTreeSet<usize>)| {
            let names: Vec<_> = numbers.iter().map(|&it| brief(self.tasks[it].name)).collect();
            self.effort.print(names.join(", ") + &self.privileges.through(consent))
        };
        Ok((groups.iter().map(line).collect::<Result<_>>()?, found.len() > most))
    }

    fn destinations(&self, label: &'a Label, most: usize) -> Result<Listed> {
        let (mut found, mut has_more) = (BTreeMap::new(), false);
        for number in self.candidates(label, &self.labels, self.destinations.len())? {
            let number = number?;
            let Some((ways, is_cut)) = self.ways(label, &self.destinations[number], most)? else {
                continue;
            };
            has_more = found.len() == most;
            if has_more {
                break;
            }
            let more = if is_cut { ", or perhaps through others" } else { "" };
            let line = format!("{}{}{more}", self.destinations[number].name, ways.join(", or"));
            found.insert(number, self.effort.print(line)?);
        }
        Ok((found.into_values().collect(), has_more))
    }

    /// Several tasks may write to one place, each with the consent that it needs. These are the
    /// least of those consents, in words, if there are any.
    fn ways(&self, label: &'a Label, to: &Destination<'a>, most: usize) -> Result<Option<Listed>> {
        let Some(base) = self.privileges.consent(label, to.label)? else { return Ok(None) };
        // A writer that needs a consent which the data needs anyway is likely to add nothing.
        let likely = base.iter().filter_map(|holders| to.needing.get(holders)?.first());
        let likely = likely.take(MAX_WAYS).copied().map(Ok);
        let (mut ways, mut is_cut) = (BTreeSet::<Consent>::new(), false);
        for number in likely.chain(self.candidates(label, &to.clearances, to.writers.len())?) {
            let (own, clearance) = &to.writers[number?];
            let Some(mut way) = self.privileges.consent(label, clearance)? else { continue };
            way.extend(own.iter().chain(&base));
            self.effort.spend(way.len() * (8 + ways.len()))?;
            if way == base {
                ways = [way].into();
                break;
            }
            is_cut = ways.len() > most.min(MAX_WAYS);
            if is_cut {
                break;
            }
            ways.insert(way);
        }
        let is_least = |way: &&Consent| !ways.iter().any(|it| it != *way && it.is_subset(way));
        let least = ways.iter().filter(is_least).map(|way| self.privileges.through(way));
        let least = Vec::from_iter(least.collect::<BTreeSet<_>>());
        Ok((!least.is_empty()).then_some((least, is_cut)))
    }

    /// Each label that data enters at, and where.
    fn sources(&self) -> BTreeMap<&'a Label, BTreeSet<String>> {
        let mut sources = BTreeMap::<_, BTreeSet<_>>::new();
        for task in self.tasks {
            for Place { label, name, .. } in task.places.iter().filter(|place| place.is_read) {
                sources.entry(label).or_default().insert(brief(name));
            }
            sources.entry(&task.label).or_default().insert(format!("task {}", brief(task.name)));
        }
        sources
    }

    /// A paragraph for each label, the secret ones first.
    pub fn describe(&self) -> Result<Vec<String>> {
        let mut sources: Vec<_> = self.sources().into_iter().collect();
        sources.sort_by_key(|(label, _)| label.secrecy().is_true());
        let most = (MAX_LISTED / sources.len()).max(MIN_LISTED);
        let mut lines = Vec::new();
        for (label, origins) in sources {
            lines.push(format!("Data labeled {label}"));
            let origins = vec![Vec::from_iter(origins).join(", ")];
            for (heading, (mut items, has_more), none) in [
                ("is in", (origins, false), ""),
                ("can be read by", self.readers(label, most)?, "no task"),
                ("can end up in", self.destinations(label, most)?, "no output, mount or endpoint"),
            ] {
                items.extend(items.is_empty().then(|| none.into()));
                items.extend(has_more.then(|| "and more".into()));
                let headings = [heading].into_iter().chain(std::iter::repeat(""));
                let items = headings.zip(items);
                lines.extend(items.map(|(heading, item)| format!("  {heading:16}{item}")));
            }
            lines.push(String::new());
        }
        Ok(lines)
    }
}
