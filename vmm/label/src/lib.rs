//! DC labels and privileges.
//!
//! A [`Label`] is a pair of [`Formula`]s over [`Principal`]s. Its secrecy says whose consent is
//! needed to release the data, and its integrity says who vouches for it. A [`Privilege`] is the
//! right to give that consent.
//!
//! ```
//! use seif_label::{Label, Privilege};
//!
//! let alice: Label = "alice".parse()?;
//! let both = alice.join(&"bob".parse()?)?;
//! assert_eq!(both.to_string(), "alice & bob");
//! assert!(alice.flows_to(&both) && !both.flows_to(&alice));
//! assert!(both.flows_to_with(&alice, &"bob".parse::<Privilege>()?));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod clause;
mod formula;
mod label;
mod lex;
mod parse;
mod principal;
mod privilege;

pub use formula::{Formula, TooLarge};
pub use label::{Label, Obstacle};
pub use parse::ParseError;
pub use principal::Principal;
pub use privilege::Privilege;

/// The most bytes in a principal's name.
pub const MAX_NAME: usize = 512;
/// The most clauses in a formula.
pub const MAX_CLAUSES: usize = 1024;
/// The most bytes of text that the parser reads. Every label prints within it.
pub const MAX_TEXT: usize = 65_536;
/// The deepest nesting of parentheses that the parser reads.
pub const MAX_NESTING: usize = 32;
