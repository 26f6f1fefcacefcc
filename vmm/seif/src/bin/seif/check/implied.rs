//! Finds, among many formulas, those that imply a clause.

use std::collections::HashMap;

use seif::label::{Formula, Principal};

use super::effort::{Effort, Result};

/// An "or" of principals, in order.
pub type Clause<'a> = &'a [Principal];

/// Without negation, a formula implies a clause only if one of its own clauses is part of that one.
pub fn implies(formula: &Formula, clause: Clause<'_>) -> bool {
    formula.clauses().any(|own| is_part(own, clause))
}

fn is_part(own: Clause<'_>, clause: Clause<'_>) -> bool {
    own.iter().all(|principal| clause.binary_search(principal).is_ok())
}

/// Formulas by number. Each clause is filed under its rarest principal.
pub struct FormulaIndex<'a> {
    by_principal: HashMap<&'a Principal, Vec<(usize, Clause<'a>)>>,
    /// Those that are `false`, which implies everything.
    falsities: Vec<usize>,
}

impl<'a> FormulaIndex<'a> {
    pub fn new(formulas: impl Iterator<Item = &'a Formula> + Clone) -> Self {
        let mut counts = HashMap::<_, usize>::new();
        for principal in formulas.clone().flat_map(Formula::clauses).flatten() {
            *counts.entry(principal).or_default() += 1;
        }
        let mut index = Self { by_principal: HashMap::new(), falsities: Vec::new() };
        for (number, formula) in formulas.enumerate() {
            for clause in formula.clauses() {
                match clause.iter().min_by_key(|principal| counts[principal]) {
                    Some(key) => index.by_principal.entry(key).or_default().push((number, clause)),
                    None => index.falsities.push(number),
                }
            }
        }
        index
    }

    /// The numbers of the formulas that imply `clause`. One may come several times.
    pub fn implying(
        &self,
        clause: Clause<'_>,
        effort: &Effort,
    ) -> impl Iterator<Item = Result<usize>> {
        let filed = clause.iter().flat_map(|key| self.by_principal.get(key)).flatten();
        let found = filed.filter_map(move |&(number, own)| match effort.spend(own.len()) {
            Ok(()) => is_part(own, clause).then_some(Ok(number)),
            Err(error) => Some(Err(error)),
        });
        found.chain(self.falsities.iter().copied().map(Ok))
    }
}
