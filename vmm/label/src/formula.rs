//! Negation-free formulas in minimal conjunctive normal form.

use std::{fmt, str::FromStr, sync::Arc};

use crate::clause::{self, Clause};
use crate::{MAX_CLAUSES, ParseError, Principal};

/// The most that a formula may weigh: little enough that two print within [`crate::MAX_TEXT`].
const MAX_WEIGHT: usize = 32_000;

/// The result of an operation would pass the size limit of a formula.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the label is too large: a formula holds {MAX_CLAUSES} clauses and {MAX_WEIGHT} bytes")]
pub struct TooLarge;

fn weight<'a>(clauses: impl IntoIterator<Item = &'a Clause>) -> usize {
    clauses.into_iter().map(Clause::weight).sum()
}

fn check_size(clauses: usize, weight: usize) -> Result<(), TooLarge> {
    if clauses <= MAX_CLAUSES && weight <= MAX_WEIGHT { Ok(()) } else { Err(TooLarge) }
}

/// An "and" of "or"s of principals. No clause implies another, so equivalent formulas are equal.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Formula {
    clauses: Arc<[Clause]>,
    footprint: usize,
}

impl Formula {
    /// `true`, which demands nothing.
    pub fn truth() -> Self {
        Self::new([])
    }

    /// `false`, which implies every formula.
    pub fn falsity() -> Self {
        Self::new([Clause::new([])])
    }

    /// The clauses are sorted, and none implies another.
    fn new(clauses: impl Into<Arc<[Clause]>>) -> Self {
        let clauses = clauses.into();
        let list = clause::allocation(size_of_val(&*clauses));
        Self { footprint: list + clauses.iter().map(Clause::footprint).sum::<usize>(), clauses }
    }

    /// Whether this is `true`.
    pub fn is_true(&self) -> bool {
        self.clauses.is_empty()
    }

    /// Whether this is `false`.
    pub fn is_false(&self) -> bool {
        self.clauses.first().is_some_and(|clause| clause.principals().is_empty())
    }

    /// The clauses in order, each as the principals of which one is needed.
    pub fn clauses(&self) -> impl ExactSizeIterator<Item = &[Principal]> {
        self.clauses.iter().map(Clause::principals)
    }

    /// Whether `other` holds whenever this does.
    pub fn implies(&self, other: &Self) -> bool {
        other.first_not_implied([self]).is_none()
    }

    /// The conjunction of the two.
    pub fn and(&self, other: &Self) -> Result<Self, TooLarge> {
        Self::all([self, other])
    }

    /// The disjunction of the two. It multiplies clauses, so its size is checked beforehand.
    pub fn or(&self, other: &Self) -> Result<Self, TooLarge> {
        // A clause that both sides imply is in the result as it stands, and absorbs its products.
        let (mut kept, left) = self.partition(other);
        let (shared, right) = other.partition(self);

        check_size(
            left.len() * right.len(),
            (weight(&left) * right.len()).max(weight(&right) * left.len()),
        )?;
        kept.extend(shared);
        for a in &left {
            kept.extend(
                right.iter().map(|b| Clause::new(a.principals().iter().chain(b.principals()))),
            );
        }
        Self::minimal(kept)
    }

    /// The conjunction of any number of formulas.
    pub(crate) fn all<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Result<Self, TooLarge> {
        Self::minimal(parts.into_iter().flat_map(|part| part.clauses.iter().cloned()).collect())
    }

    /// The disjunction of these principals.
    pub(crate) fn any<'a>(names: impl Iterator<Item = &'a Principal>) -> Result<Self, TooLarge> {
        Self::minimal(vec![Clause::new(names)])
    }

    /// The first clause that does not follow from the `premises` together.
    pub(crate) fn first_not_implied<const N: usize>(
        &self,
        premises: [&Self; N],
    ) -> Option<&Clause> {
        if self.is_true() {
            return None;
        }
        let implied = clause::implied(&self.clauses, premises.map(|premise| &*premise.clauses));
        (0..self.clauses.len()).find(|&place| !implied.contains(place)).map(|it| &self.clauses[it])
    }

    /// This formula less the clauses that `other` implies.
    pub(crate) fn without(&self, other: &Self) -> Self {
        Self::new(self.partition(other).1)
    }

    pub(crate) fn of_clause(clause: &Clause) -> Self {
        Self::new([clause.clone()])
    }

    pub(crate) fn weight(&self) -> usize {
        weight(self.clauses.iter())
    }

    pub(crate) fn footprint(&self) -> usize {
        self.footprint
    }

    /// The clauses that `other` implies, and the rest.
    fn partition(&self, other: &Self) -> (Vec<Clause>, Vec<Clause>) {
        let (implied, mut places) = (clause::implied(&self.clauses, [&other.clauses]), 0..);
        self.clauses
            .iter()
            .cloned()
            .partition(|_| places.next().is_some_and(|it| implied.contains(it)))
    }

    /// Shorter clauses come first, so none that is kept is absorbed later, and the work stops at
    /// the limit.
    fn minimal(mut clauses: Vec<Clause>) -> Result<Self, TooLarge> {
        clauses.sort_by_key(|clause| clause.principals().len());
        let mut kept = Vec::new();
        for some in clauses.chunks(MAX_CLAUSES) {
            kept.extend(clause::independent(some, &kept));
            check_size(kept.len(), weight(&kept))?;
        }
        kept.sort();
        Ok(Self::new(kept))
    }
}

impl From<Principal> for Formula {
    fn from(principal: Principal) -> Self {
        Self::new([Clause::new([&principal])])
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
            if clause.len() > 1 && self.clauses.len() > 1 { format!("({text})") } else { text }
        });
        f.pad(&clauses.collect::<Vec<_>>().join(" & "))
    }
}

impl fmt::Debug for Formula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Formula({self})")
    }
}
