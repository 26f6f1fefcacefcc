//! Disjunctions of principals, and which of them imply which.

use std::collections::HashMap;
use std::sync::Arc;

use crate::{MAX_CLAUSES, Principal};

/// Up to this many pairs of principals, comparing clause by clause beats building an [`Index`].
const FEW_PAIRS: usize = 4096;

/// A disjunction of principals, sorted and without repeats. The empty clause is false.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Clause(Arc<[Principal]>);

impl Clause {
    pub fn new<'a>(principals: impl IntoIterator<Item = &'a Principal>) -> Self {
        let mut principals: Vec<_> = principals.into_iter().collect();
        principals.sort();
        principals.dedup();
        Self(principals.into_iter().cloned().collect())
    }

    pub fn principals(&self) -> &[Principal] {
        &self.0
    }

    fn implies(&self, other: &Self) -> bool {
        self.0.iter().all(|principal| other.0.binary_search(principal).is_ok())
    }

    /// At least the bytes this clause takes in print, with its operators and parentheses.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|principal| principal.printed_len() + 3).sum::<usize>() + 2
    }

    /// The most memory that it takes, if it shares none with other clauses.
    pub fn footprint(&self) -> usize {
        let names = self.0.iter().map(|principal| allocation(principal.printed_len()));
        allocation(size_of_val(&*self.0)) + names.sum::<usize>()
    }
}

/// What an `Arc` of this many bytes takes, with its counts and the allocator's header.
pub(crate) fn allocation(bytes: usize) -> usize {
    (bytes + 24).next_multiple_of(16)
}

/// A set of places in a list of at most [`MAX_CLAUSES`] clauses.
#[derive(Clone, Copy, Default)]
pub(crate) struct ClauseSet([u64; MAX_CLAUSES / 64]);

impl ClauseSet {
    const ALL: Self = Self([u64::MAX; MAX_CLAUSES / 64]);

    pub fn contains(&self, place: usize) -> bool {
        self.0[place / 64] >> (place % 64) & 1 != 0
    }

    fn insert(&mut self, place: usize) {
        self.0[place / 64] |= 1 << (place % 64);
    }

    fn combine(&mut self, other: &Self, by: impl Fn(u64, u64) -> u64) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = by(*own, other));
    }
}

/// For each principal, the clauses of a list that name it. With it, comparing two formulas takes
/// time in proportion to the sum of their sizes and not the product, whatever a guest puts in them.
struct Index<'a>(HashMap<&'a Principal, ClauseSet>);

impl<'a> Index<'a> {
    fn new(clauses: &'a [Clause]) -> Self {
        let mut index = HashMap::<_, ClauseSet>::with_capacity(clauses.len());
        for (place, clause) in clauses.iter().enumerate() {
            clause.0.iter().for_each(|principal| index.entry(principal).or_default().insert(place));
        }
        Self(index)
    }

    /// A clause implies those that name all of its principals.
    fn implied_by(&self, premise: &Clause) -> ClauseSet {
        let mut implied = ClauseSet::ALL;
        for principal in premise.principals() {
            let Some(naming) = self.0.get(principal) else { return ClauseSet::default() };
            implied.combine(naming, |a, b| a & b);
        }
        implied
    }
}

/// Which of `clauses` follow from the conjunction of all `premises`. Without negation, a
/// conjunction implies a clause only if one of its own clauses does.
pub(crate) fn implied<const N: usize>(clauses: &[Clause], premises: [&[Clause]; N]) -> ClauseSet {
    let premises = || premises.into_iter().flatten();
    let mut implied = ClauseSet::default();
    let length = |clause: &Clause| clause.0.len() + 1;
    let pairs = clauses.iter().map(length).sum::<usize>() * premises().map(length).sum::<usize>();
    if pairs <= FEW_PAIRS || clauses.len() == 1 || premises().count() <= 1 {
        let follows = |&place: &usize| premises().any(|premise| premise.implies(&clauses[place]));
        (0..clauses.len()).filter(follows).for_each(|place| implied.insert(place));
    } else {
        let index = Index::new(clauses);
        premises().for_each(|premise| implied.combine(&index.implied_by(premise), |a, b| a | b));
    }
    implied
}

/// Those of `clauses` that follow neither from `premises` nor from a clause before them.
pub(crate) fn independent(clauses: &[Clause], premises: &[Clause]) -> Vec<Clause> {
    let mut absorbed = implied(clauses, [premises]);
    let index = (clauses.len() > 1).then(|| Index::new(clauses));
    let mut kept = Vec::new();
    for (place, clause) in clauses.iter().enumerate() {
        if !absorbed.contains(place) {
            kept.push(clause.clone());
            index
                .iter()
                .for_each(|index| absorbed.combine(&index.implied_by(clause), |a, b| a | b));
        }
    }
    kept
}
