//! What a terminal does to the bytes that pass through it.
//!
//! Typed bytes are mapped and echoed as they are written. They wait unedited, and erasing is
//! carried out when a line is read.

use alloc::vec::Vec;

use linux_raw_sys::general::*;
use seif_abi::process::ATOMIC;

use super::TerminalSettings;

/// How many bytes are handled at once. None grows to more than three.
pub const PIECE: usize = ATOMIC / 4;
/// The longest line, as on Linux.
pub const MAX_LINE: usize = 4096;

/// The signal that a typed byte stands for.
pub fn signal(settings: &TerminalSettings, byte: u8) -> Option<u32> {
    let keys = [(VINTR, SIGINT), (VQUIT, SIGQUIT), (VSUSP, SIGTSTP)];
    let key = keys.into_iter().find(|&(key, _)| settings.is(byte, key));
    key.filter(|_| settings.has(ISIG)).map(|(_, signal)| signal)
}

fn mapped(settings: &TerminalSettings, byte: u8) -> Option<u8> {
    match byte {
        b'\r' if settings.input & IGNCR != 0 => None,
        b'\r' if settings.input & ICRNL != 0 => Some(b'\n'),
        b'\n' if settings.input & INLCR != 0 => Some(b'\r'),
        _ => Some(byte),
    }
}

/// What the slave is to get of typed bytes.
pub fn typed(settings: &TerminalSettings, bytes: &[u8]) -> Vec<u8> {
    let plain = bytes.iter().filter(|&&byte| signal(settings, byte).is_none());
    plain.filter_map(|&byte| mapped(settings, byte)).collect()
}

/// What the master is to get of bytes that the slave writes.
pub fn shown(settings: &TerminalSettings, bytes: &[u8]) -> Vec<u8> {
    let returns = settings.output & (OPOST | ONLCR) == OPOST | ONLCR;
    let expand = |&byte: &u8| (returns && byte == b'\n').then_some(b'\r').into_iter().chain([byte]);
    bytes.iter().flat_map(expand).collect()
}

/// What the master is to get back of typed bytes.
pub fn echo(settings: &TerminalSettings, bytes: &[u8]) -> Vec<u8> {
    let (mut text, edits) = (Vec::new(), settings.has(ICANON));
    for byte in bytes.iter().filter_map(|&byte| mapped(settings, byte)) {
        match byte {
            b'\n' if edits && settings.has(ECHONL) => text.push(byte),
            _ if !settings.has(ECHO) || edits && settings.is(byte, VEOF) => {}
            _ if edits && settings.has(ECHOE) && settings.is(byte, VERASE) => {
                text.extend(b"\x08 \x08")
            }
            b'\n' | b'\t' => text.push(byte),
            _ if byte.is_ascii_control() && settings.has(ECHOCTL) => {
                text.extend([b'^', byte ^ 0x40])
            }
            _ => text.push(byte),
        }
    }
    shown(settings, &text)
}

/// Edits the first line of `waiting`, if it is whole. That gives up to `room` of its bytes, and
/// how much of `waiting` they use up.
pub fn line(settings: &TerminalSettings, waiting: &[u8], room: usize) -> Option<(Vec<u8>, usize)> {
    let ends =
        |&byte: &u8| byte == b'\n' || [VEOF, VEOL, VEOL2].iter().any(|&it| settings.is(byte, it));
    let last =
        waiting.iter().position(ends).or((waiting.len() == MAX_LINE).then_some(MAX_LINE - 1))?;
    let mut kept: Vec<usize> = Vec::new();
    for (index, &byte) in waiting[..=last].iter().enumerate() {
        if settings.is(byte, VERASE) {
            kept.pop();
        } else if settings.is(byte, VKILL) {
            kept.clear();
        } else if settings.has(IEXTEN) && settings.is(byte, VWERASE) {
            for blank in [true, false] {
                while kept.pop_if(|at| waiting[*at].is_ascii_whitespace() == blank).is_some() {}
            }
        } else if !settings.is(byte, VEOF) {
            kept.push(index);
        }
    }
    // What follows a byte that is kept cannot erase it, so the rest can be edited again later.
    let used = kept.get(room).copied().unwrap_or(last + 1);
    Some((kept.iter().take(room).map(|&at| waiting[at]).collect(), used))
}
