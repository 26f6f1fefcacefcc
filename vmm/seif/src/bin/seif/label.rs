//! `seif label`.

use clap::Subcommand;
use seif::{Label, Privilege};

use crate::{error::Error, text};

#[derive(Subcommand)]
pub enum Operation {
    /// Print a label in its one canonical form
    Show {
        /// Such as 'alice & bob', or with integrity 'alice %% admin'
        label: Label,
    },
    /// Print the lowest label that both flow to
    Join { a: Label, b: Label },
    /// Print the highest label that flows to both
    Meet { a: Label, b: Label },
    /// Exit 0 if A flows to B, or exit 1 naming the clause in the way
    Flows {
        a: Label,
        b: Label,
        /// A privilege to use
        #[arg(long = "priv", value_name = "P")]
        privilege: Option<Privilege>,
    },
    /// Print the lowest label that this one flows to with a privilege
    Downgrade {
        label: Label,
        /// The privilege to use
        #[arg(long = "priv", value_name = "P")]
        privilege: Privilege,
    },
}

impl Operation {
    pub fn execute(self) -> Result<u8, Error> {
        let (line, status) = match self {
            Self::Show { label } => (label.to_string(), 0),
            Self::Join { a, b } => (a.join(&b)?.to_string(), 0),
            Self::Meet { a, b } => (a.meet(&b)?.to_string(), 0),
            Self::Downgrade { label, privilege } => (label.downgrade(&privilege)?.to_string(), 0),
            Self::Flows { a, b, privilege } => match a.obstacle(&b, &privilege.unwrap_or_default())
            {
                None => (format!("{a} flows to {b}"), 0),
                Some(obstacle) => (format!("{a} does not flow to {b}: {obstacle}"), 1),
            },
        };
        text::print(line + "\n").map(|()| status)
    }
}
