//! The first process of a session, as a program for the host to load.
//!
//! It starts the host's commands and relays their streams, in labeled messages. It is no more
//! trusted than they are. Its source starts at `src/main.rs`, and `build.rs` compiles it.

#![no_std]

pub mod wire;

/// The program: a static ELF file.
pub static PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));

/// The script that runs a session's Python code.
pub static INTERPRETER: &str = include_str!("../interpreter.py");
