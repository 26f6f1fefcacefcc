//! Labels, messages and sandboxes for ordinary Rust programs that run in Seif.
//!
//! ```no_run
//! use seif_sdk as seif;
//!
//! # fn main() -> seif::Result<()> {
//! // A clone reads the secret file. This task stays public, whatever becomes of the clone.
//! let lines = seif::to_labeled("alice", || {
//!     Ok(std::fs::read_to_string("/data/a.csv")?.lines().count())
//! })?;
//! assert_eq!(seif::label()?, "public");
//!
//! // Looking at the result is what raises it.
//! let count: usize = lines.join()?;
//! assert_eq!(seif::label()?, "alice");
//! # Ok(()) }
//! ```
//!
//! Labels are passed as text. Payloads are JSON, which the Python and JavaScript modules read too,
//! or raw [`Bytes`]. Outside Seif every call fails with [`Error::Outside`]:
//!
//! ```
//! assert!(matches!(seif_sdk::task_id(), Err(seif_sdk::Error::Outside)));
//! ```

mod error;
mod gate;
mod id;
mod inbox;
mod label;
mod message;
mod payload;
mod privilege;
mod sandbox;
mod task;
mod value;

pub use error::{Error, Failure, Result};
pub use id::{Handle, TaskId};
pub use inbox::{Inbox, recv, recv_timeout, try_recv};
pub use label::Label;
pub use message::{Message, Outgoing, send, send_all};
pub use payload::{Bytes, Decode, Encode};
pub use privilege::Privilege;
pub use sandbox::{Sandbox, TaskResult, sandbox, to_labeled};
pub use task::{
    clearance, freeze, kill, label, lookup, parent, set_clearance, set_label, set_result, task_id,
};
pub use value::{Labeled, Reference};
