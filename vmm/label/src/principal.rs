//! The names that formulas are made of.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{MAX_NAME, ParseError, lex};

/// Someone who owns or vouches for data: a user, a tenant, a web origin.
///
/// Names are case-sensitive. Naming a principal grants nothing; a [`Privilege`](crate::Privilege)
/// does.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Principal(
    /// The one way this principal is printed, with quotes if it needs them.
    Arc<str>,
);

impl Principal {
    /// The principal with this name, which may be any text of 1 to [`MAX_NAME`] bytes.
    pub fn new(name: &str) -> Result<Self, ParseError> {
        if name.is_empty() {
            return Err(ParseError::EmptyName);
        }
        if name.len() > MAX_NAME {
            return Err(ParseError::LongName);
        }
        Ok(Self(if lex::is_bare(name) { name.into() } else { lex::quote(name).into() }))
    }

    /// A principal made at run time. It prints as `#` and 32 hexadecimal digits, and differs from
    /// every principal that [`Principal::new`] returns.
    pub fn fresh(id: u128) -> Self {
        Self(format!("#{id:032x}").into())
    }

    pub(crate) fn printed_len(&self) -> usize {
        self.0.len()
    }
}

impl FromStr for Principal {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        crate::parse::principal(text)
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Principal({self})")
    }
}
