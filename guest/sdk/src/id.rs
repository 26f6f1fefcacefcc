//! The names of tasks and of the objects that the host keeps.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use seif_abi::ifc;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::gate::{Request, fetch};
use crate::{Label, Result};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> std::result::Result<Self, ParseIntError> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

id! {
    /// A task's id. As text and in JSON it is 16 hex digits.
    TaskId
}

id! {
    /// Names a [`Labeled`](crate::Labeled) value, a [`Reference`](crate::Reference) or a
    /// [`Privilege`](crate::Privilege), and converts to and from each.
    ///
    /// It works only for a task that made it, inherited it, or received it
    /// [attached](crate::Outgoing::attach) to a message; knowing its number is not enough. A task
    /// holds it until the task ends or [frees](Self::free) it.
    Handle
}

impl Handle {
    /// The object's label, or a privilege's formula. Asking does not raise the caller.
    pub fn label(self) -> Result<Label> {
        fetch(|out| Request::new(ifc::LABEL_OF).word(self.0).output(out)).map(Label::fetched)
    }

    /// Gives up this task's hold on the object, which goes with its last holder.
    pub fn free(self) -> Result<()> {
        Request::new(ifc::FREE).word(self.0).run().map(drop)
    }

    /// Frees a value or a reference, and empties it for all who hold it. That is a write.
    pub fn destroy(self) -> Result<()> {
        Request::new(ifc::FREE).word(self.0).flag(ifc::DESTROY, true).run().map(drop)
    }
}
