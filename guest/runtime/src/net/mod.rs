//! Sockets.
//!
//! Only a TCP connection to one of the run's endpoints leaves the guest. A process can also listen,
//! on a Unix address or on loopback, and reach its own sockets there; no other process can.
//! Datagrams never leave it, so neither do name look-ups.

mod address;
pub mod connection;
pub mod message;
mod names;
pub mod options;
mod socket;

pub use address::Address;
pub use names::forget_names;
pub use socket::Socket;
