//! Sockets.
//!
//! Only a TCP connection to one of the run's endpoints leaves the guest. A process can also listen,
//! on a Unix address or on loopback. It reaches its own sockets there directly, and the stream
//! sockets of other processes through a [`door`]. Datagrams never leave it, so neither do name
//! look-ups.

mod address;
mod bridge;
pub mod connection;
mod door;
pub mod message;
mod names;
pub mod options;
mod socket;

pub use address::Address;
pub use names::forget_names;
pub use socket::Socket;
