//! Negation-free formulas in minimal conjunctive normal form.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{MAX_CLAUSES, ParseError, Principal};

/// The most that a formula may weigh: little enough that two print within [`crate::MAX_TEXT`].
const MAX_WEIGHT: usize = 32_000;

/// The result of an operation would pass the size limit of a formula.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the label is too large: a formula holds {MAX_CLAUSES} clauses and {MAX_WEIGHT} bytes")]
pub struct TooLarge;

/// A disjunction of principals, sorted and without repeats. The empty clause is false.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Clause(Arc<[Principal]>);

impl Clause {
    fn new<'a>(principals: impl Iterator<Item = &'a Principal>) -> Self {
        let mut principals: Vec<_> = principals.collect();
        principals.sort();
        principals.dedup();
        Self(principals.into_iter().cloned().collect())
    }

    fn implies(&self, other: &Self) -> bool {
        self.0.iter().all(|principal| other.0.binary_search(principal).is_ok())
    }

    /// At least the bytes this clause takes in print, with its operators and parentheses.
    fn weight(&self) -> usize {
        self.0.iter().map(|principal| principal.printed_len() + 3).sum::<usize>() + 2
    }
}

fn weight<'a>(clauses: impl IntoIterator<Item = &'a Clause>) -> usize {
    clauses.into_iter().map(Clause::weight).sum()
}

fn check_size(clauses: usize, weight: usize) -> Result<(), TooLarge> {
    if clauses <= MAX_CLAUSES && weight <= MAX_WEIGHT { Ok(()) } else { Err(TooLarge) }
}

/// An "and" of "or"s of principals. No clause implies another, so equivalent formulas are equal.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Formula(Arc<[Clause]>);

impl Formula {
    /// `true`, which demands nothing.
    pub fn truth() -> Self {
        Self(Arc::new([]))
    }

    /// `false`, which implies every formula.
    pub fn falsity() -> Self {
        Self::of_clause(&Clause(Arc::new([])))
    }

    /// Whether this is `true`.
    pub fn is_true(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether this is `false`.
    pub fn is_false(&self) -> bool {
        self.0.first().is_some_and(|clause| clause.0.is_empty())
    }

    /// The clauses in order, each as the principals of which one is needed.
    pub fn clauses(&self) -> impl ExactSizeIterator<Item = &[Principal]> {
        self.0.iter().map(|clause| &*clause.0)
    }

    /// Whether `other` holds whenever this does.
    pub fn implies(&self, other: &Self) -> bool {
        other.0.iter().all(|clause| self.implies_clause(clause))
    }

    /// The conjunction of the two.
    pub fn and(&self, other: &Self) -> Result<Self, TooLarge> {
        Self::all([self, other])
    }

    /// The disjunction of the two. It multiplies clauses, so its size is checked beforehand.
    pub fn or(&self, other: &Self) -> Result<Self, TooLarge> {
        // A clause that both sides imply is in the result as it stands, and absorbs its products.
        let (mut kept, left): (Vec<_>, Vec<_>) =
            self.0.iter().cloned().partition(|clause| other.implies_clause(clause));
        let (shared, right): (Vec<_>, Vec<_>) =
            other.0.iter().cloned().partition(|clause| self.implies_clause(clause));
        check_size(
            left.len() * right.len(),
            (weight(&left) * right.len()).max(weight(&right) * left.len()),
        )?;
        kept.extend(shared);
        for a in &left {
            kept.extend(right.iter().map(|b| Clause::new(a.0.iter().chain(b.0.iter()))));
        }
        Self::minimal(kept)
    }

    /// The conjunction of any number of formulas.
    pub(crate) fn all<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Result<Self, TooLarge> {
        Self::minimal(parts.into_iter().flat_map(|part| part.0.iter().cloned()).collect())
    }

    /// The disjunction of these principals.
    pub(crate) fn any<'a>(names: impl Iterator<Item = &'a Principal>) -> Result<Self, TooLarge> {
        Self::minimal(vec![Clause::new(names)])
    }

    /// The first clause that does not follow from `a` and `b` together.
    pub(crate) fn first_not_implied(&self, a: &Self, b: &Self) -> Option<&Clause> {
        self.0.iter().find(|clause| !a.implies_clause(clause) && !b.implies_clause(clause))
    }

    /// This formula less the clauses that `other` implies.
    pub(crate) fn without(&self, other: &Self) -> Self {
        Self(self.0.iter().filter(|clause| !other.implies_clause(clause)).cloned().collect())
    }

    pub(crate) fn of_clause(clause: &Clause) -> Self {
        Self(Arc::new([clause.clone()]))
    }

    pub(crate) fn weight(&self) -> usize {
        weight(self.0.iter())
    }

    /// Without negation, a conjunction implies a clause only if one of its own clauses does.
    fn implies_clause(&self, clause: &Clause) -> bool {
        self.0.iter().any(|own| own.implies(clause))
    }

    /// Shorter clauses come first, so none that is kept is absorbed later, and the work stops at
    /// the limit.
    fn minimal(mut clauses: Vec<Clause>) -> Result<Self, TooLarge> {
        clauses.sort_by_key(|clause| clause.0.len());
        let mut kept: Vec<Clause> = Vec::new();
        let mut weight = 0;
        for clause in clauses {
            if !kept.iter().any(|shorter| shorter.implies(&clause)) {
                weight += clause.weight();
                kept.push(clause);
                check_size(kept.len(), weight)?;
            }
        }
        kept.sort();
        Ok(Self(kept.into()))
    }
}

impl From<Principal> for Formula {
    fn from(principal: Principal) -> Self {
        Self(Arc::new([Clause(Arc::new([principal]))]))
    }
}

impl FromStr for Formula {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        crate::parse::formula(text)
    }
}

impl fmt::Display for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_true() || self.is_false() {
            return f.pad(if self.is_true() { "true" } else { "false" });
        }
        let clauses = self.clauses().map(|clause| {
            let text = clause.iter().map(Principal::to_string).collect::<Vec<_>>().join(" | ");
            if clause.len() > 1 && self.0.len() > 1 { format!("({text})") } else { text }
        });
        f.pad(&clauses.collect::<Vec<_>>().join(" & "))
    }
}

impl fmt::Debug for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Formula({self})")
    }
}
