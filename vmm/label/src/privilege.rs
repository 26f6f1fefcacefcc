//! The right to speak for principals.

use std::{fmt, str::FromStr};

use crate::{Formula, ParseError, Principal, TooLarge};

/// The right to declassify and endorse on behalf of the principals in a formula.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Privilege(Formula);

impl Privilege {
    /// The privilege that allows nothing: `true`.
    pub fn none() -> Self {
        Self(Formula::truth())
    }

    /// Whether this allows nothing.
    pub fn is_none(&self) -> bool {
        self.0.is_true()
    }

    /// Whom this speaks for.
    pub fn formula(&self) -> &Formula {
        &self.0
    }

    /// Both privileges at once.
    pub fn and(&self, other: &Self) -> Result<Self, TooLarge> {
        self.0.and(&other.0).map(Self)
    }

    /// The most bytes of memory that keeping this privilege takes.
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// Whether a holder of this may hand out `other`.
    pub fn delegates(&self, other: &Self) -> bool {
        self.0.implies(&other.0)
    }
}

impl Default for Privilege {
    fn default() -> Self {
        Self::none()
    }
}

impl From<Formula> for Privilege {
    fn from(formula: Formula) -> Self {
        Self(formula)
    }
}

impl From<Principal> for Privilege {
    fn from(principal: Principal) -> Self {
        Self(principal.into())
    }
}

impl FromStr for Privilege {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse().map(Self)
    }
}

impl fmt::Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Privilege({self})")
    }
}
