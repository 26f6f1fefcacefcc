//! The world, driven in-process through its file calls.

mod ahead;
mod disks;
mod fuzz;
mod layout;
mod locks;
mod mounts;
mod network;
mod payment;
mod rig;
mod sharing;
mod stdio;
mod tmp;
