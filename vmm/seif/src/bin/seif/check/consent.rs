//! Whose privileges a flow needs.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use seif::Label;

use super::effort::{Effort, Result};
use super::implied::{Clause, FormulaIndex, implies};
use crate::manifest::{Manifest, TaskEntry};
use crate::text::brief;

/// The most tasks that are named as able to give one consent.
const MAX_NAMED: usize = 16;

/// The number of a set of tasks, any of which can consent to some clause.
pub type Holders = usize;
/// One task from each of these sets must consent.
pub type Consent = BTreeSet<Holders>;

/// The privileges of a manifest.
pub struct Privileges<'a> {
    tasks: &'a [TaskEntry],
    /// For each different privilege, the tasks that have it.
    groups: Vec<Vec<usize>>,
    index: FormulaIndex<'a>,
    known: RefCell<Known<'a>>,
    effort: &'a Effort,
}

#[derive(Default)]
struct Known<'a> {
    by_clause: HashMap<Clause<'a>, Option<Holders>>,
    by_groups: HashMap<BTreeSet<usize>, Holders>,
    /// For each set its first names, and whether there are more.
    names: Vec<(Vec<String>, bool)>,
}

impl<'a> Privileges<'a> {
    pub fn new(manifest: &'a Manifest, effort: &'a Effort) -> Self {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (number, task) in manifest.tasks.iter().enumerate() {
            task.options.privilege.iter().for_each(|it| groups.entry(it).or_default().push(number));
        }
        let index = FormulaIndex::new(groups.keys().map(|privilege| privilege.formula()));
        let groups = groups.into_values().collect();
        Self { tasks: &manifest.tasks, groups, index, known: RefCell::default(), effort }
    }

    /// The tasks that can consent to a clause, if there are any.
    pub fn holders(&self, clause: Clause<'a>) -> Result<Option<Holders>> {
        let Known { by_clause, by_groups, names } = &mut *self.known.borrow_mut();
        self.effort.spend(4 * clause.len())?;
        if let Some(&known) = by_clause.get(clause) {
            return Ok(known);
        }
        let groups = self.index.implying(clause, self.effort).collect::<Result<BTreeSet<_>>>()?;
        self.effort.spend(16 * groups.len())?;
        let holders = (!groups.is_empty()).then(|| {
            *by_groups.entry(groups).or_insert_with_key(|groups| {
                let first =
                    groups.iter().flat_map(|&it| self.groups[it].iter().take(MAX_NAMED + 1));
                let tasks: BTreeSet<_> = first.take(MAX_NAMED + 1).collect();
                let named = tasks.iter().take(MAX_NAMED).map(|&&it| brief(&self.tasks[it].name));
                names.push((named.collect(), tasks.len() > MAX_NAMED));
                names.len() - 1
            })
        });
        by_clause.insert(clause, holders);
        Ok(holders)
    }

    /// What a flow needs, or `None` if the manifest has no privileges that allow it.
    pub fn consent(&self, from: &'a Label, to: &'a Label) -> Result<Option<Consent>> {
        self.effort.spend(48)?;
        self.effort.compare(from.size(), to.size())?;
        let secrets = from.secrecy().clauses().filter(|clause| !implies(to.secrecy(), clause));
        let vouchers = to.integrity().clauses().filter(|it| !implies(from.integrity(), it));
        secrets.chain(vouchers).map(|clause| self.holders(clause)).collect()
    }

    /// As ", through the privilege of a or b", or nothing if no consent is needed.
    pub fn through(&self, consent: &Consent) -> String {
        let known = self.known.borrow();
        let mut sets: Vec<_> = consent.iter().map(|&holders| &known.names[holders]).collect();
        sets.sort();
        let one_of = |(names, has_more): &&(Vec<String>, bool)| {
            let text = names.join(" or ") + if *has_more { " or others" } else { "" };
            if names.len() > 1 && consent.len() > 1 { format!("({text})") } else { text }
        };
        match sets.iter().map(one_of).collect::<Vec<_>>()[..] {
            [] => String::new(),
            [ref one] => format!(", through the privilege of {one}"),
            ref all => format!(", through the privileges of {}", all.join(" and ")),
        }
    }
}
