//! Labels and the order between them.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{Formula, ParseError, Privilege, TooLarge};

/// Who may learn a piece of data, and who vouches for it.
///
/// Cloning is cheap. [`Ord`] is an arbitrary order for use in maps; the order of the lattice is
/// [`Label::flows_to`].
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Label(Arc<Parts>);

#[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Parts {
    secrecy: Formula,
    integrity: Formula,
}

/// The clause that keeps one label from flowing to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The source is secret to this clause, and the destination is not.
    Secrecy(Formula),
    /// The destination needs this clause to vouch for the data, and it does not.
    Integrity(Formula),
}

impl Label {
    /// The label with this secrecy and this integrity.
    pub fn new(secrecy: Formula, integrity: Formula) -> Self {
        Self(Arc::new(Parts { secrecy, integrity }))
    }

    /// Secret to nobody and vouched for by nobody: `true %% true`.
    pub fn public() -> Self {
        Self::new(Formula::truth(), Formula::truth())
    }

    /// The label that every label flows to: `false %% true`.
    pub fn top() -> Self {
        Self::new(Formula::falsity(), Formula::truth())
    }

    /// The label that flows to every label: `true %% false`.
    pub fn bottom() -> Self {
        Self::new(Formula::truth(), Formula::falsity())
    }

    /// Whose consent is needed to release the data.
    pub fn secrecy(&self) -> &Formula {
        &self.0.secrecy
    }

    /// Who vouches for the data.
    pub fn integrity(&self) -> &Formula {
        &self.0.integrity
    }

    /// Whether data with this label may go where `other` is the label.
    #[inline]
    pub fn flows_to(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (other.secrecy().implies(self.secrecy())
                && self.integrity().implies(other.integrity()))
    }

    /// Whether it may go there with the consent that `privilege` gives.
    #[inline]
    pub fn flows_to_with(&self, other: &Self, privilege: &Privilege) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.obstacle(other, privilege).is_none()
    }

    /// The first clause in the way of that flow, or `None` if it is allowed.
    pub fn obstacle(&self, other: &Self, privilege: &Privilege) -> Option<Obstacle> {
        let consent = privilege.formula();
        if let Some(clause) = self.secrecy().first_not_implied([other.secrecy(), consent]) {
            return Some(Obstacle::Secrecy(Formula::of_clause(clause)));
        }
        let clause = other.integrity().first_not_implied([self.integrity(), consent])?;
        Some(Obstacle::Integrity(Formula::of_clause(clause)))
    }

    /// The lowest label that both flow to. If that is one of the two, it is shared, not copied.
    pub fn join(&self, other: &Self) -> Result<Self, TooLarge> {
        if other.flows_to(self) {
            return Ok(self.clone());
        }
        if self.flows_to(other) {
            return Ok(other.clone());
        }
        Ok(Self::new(self.secrecy().and(other.secrecy())?, self.integrity().or(other.integrity())?))
    }

    /// The highest label that flows to both.
    pub fn meet(&self, other: &Self) -> Result<Self, TooLarge> {
        Ok(Self::new(self.secrecy().or(other.secrecy())?, self.integrity().and(other.integrity())?))
    }

    /// The lowest label that this flows to with `privilege`.
    pub fn downgrade(&self, privilege: &Privilege) -> Result<Self, TooLarge> {
        if privilege.is_none() {
            return Ok(self.clone());
        }
        let consent = privilege.formula();
        Ok(Self::new(self.secrecy().without(consent), self.integrity().and(consent)?))
    }

    /// About the bytes this label takes in print.
    pub fn size(&self) -> usize {
        self.secrecy().weight() + self.integrity().weight()
    }

    /// The most bytes of memory that keeping this label takes.
    pub fn footprint(&self) -> usize {
        let parts = crate::clause::allocation(size_of::<Parts>());
        parts + self.secrecy().footprint() + self.integrity().footprint()
    }
}

impl Default for Label {
    fn default() -> Self {
        Self::public()
    }
}

impl FromStr for Label {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        crate::parse::label(text)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parts { secrecy, integrity } = &*self.0;
        match (secrecy.is_true(), integrity.is_true()) {
            (true, true) => f.pad("public"),
            (true, false) if integrity.is_false() => f.pad("bottom"),
            (false, true) if secrecy.is_false() => f.pad("top"),
            (false, true) => secrecy.fmt(f),
            (_, false) => f.pad(&format!("{secrecy} %% {integrity}")),
        }
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Label({self})")
    }
}

impl Obstacle {
    /// The clause itself. As a privilege, it is the least that removes this obstacle.
    pub fn clause(&self) -> &Formula {
        let (Self::Secrecy(clause) | Self::Integrity(clause)) = self;
        clause
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secrecy(clause) => write!(f, "the secrecy clause ({clause}) is in the way"),
            Self::Integrity(clause) => write!(f, "the integrity clause ({clause}) is in the way"),
        }
    }
}
