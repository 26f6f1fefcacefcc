//! Message queues, semaphore sets and what names them.
//!
//! Each is a value in a hidden file, so it has the label of the task's `/tmp` and follows that across
//! a rise. The host's file locks do the rest: they exclude, they wake those who wait, and they go
//! when their holder is killed.

pub mod messages;
pub mod semaphores;
mod shared_value;
pub mod system_v;

pub use self::shared_value::{SharedValue, Stage, Stored, Ticket, TicketId, take, take_all};
