//! The one place where the command reads text files and writes to the terminal.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use crate::error::Error;

/// The most bytes of a name or a label, where it is repeated.
const MAX_BRIEF: usize = 200;
/// The most bytes of a message.
pub const MAX_LINE: usize = 4000;

#[derive(Debug, PartialEq, thiserror::Error)]
enum Undecodable {
    #[error("this line is not UTF-8; save the file as UTF-8")]
    Utf8,
    #[error("the file is UTF-16, but damaged or cut short; save it as UTF-8")]
    Utf16,
    #[error("the file is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("the file is larger than the limit of {0} MiB")]
    TooLarge(u64),
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn read(path: &Path, limit_mib: u64) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let limit = limit_mib << 20;
    let count = File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::Read(path.into(), error))?;
    if count as u64 > limit {
        return Err(Error::content(path, 1, Undecodable::TooLarge(limit_mib)));
    }
    decode(bytes).map_err(|(line, mistake)| Error::content(path, line, mistake))
}

fn decode(bytes: Vec<u8>) -> Result<String, (usize, Undecodable)> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok().filter(|_| rest.is_empty()).ok_or((1, Undecodable::Utf16))
    };
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err((1, Undecodable::Utf32)),
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).map_err(|error| {
            (line_at(error.as_bytes(), error.utf8_error().valid_up_to()), Undecodable::Utf8)
        }),
    }?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// The number of the line that holds a byte.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

/// Writes to stdout. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: impl AsRef<[u8]>) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Error::Output(error)),
        _ => Ok(()),
    }
}

/// Writes lines that may hold a task's or a file's own text.
pub fn print_lines(lines: &[String]) -> Result<(), Error> {
    print(lines.iter().map(|line| seif::trace::escape(line) + "\n").collect::<String>())
}

/// A text, without its middle if it has more than `most` bytes.
pub fn clipped(text: impl Display, most: usize) -> String {
    let text = text.to_string();
    if text.len() <= most {
        return text;
    }
    let (start, end) =
        (text.floor_char_boundary(most / 2), text.ceil_char_boundary(text.len() - most / 2));
    format!("{}…{}", &text[..start], &text[end..])
}

/// A name or a label that may be printed many times, cut down to a line.
pub fn brief(text: impl Display) -> String {
    clipped(text, MAX_BRIEF)
}

/// A number and its noun, as in "1 task" and "2 tasks".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Writes one `seif:` line to stderr, in one piece so that tasks' output cannot split it.
pub fn say(message: &str) {
    let line = format!("seif: {}\n", seif::trace::escape(&clipped(message, MAX_LINE)));
    // With stderr gone there is nowhere left to complain.
    let _ = io::stderr().write_all(line.as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for text in ["a = 'é'\r\nb\r\n", "\u{feff}a = 'é'\nb\n", "a = 'é'\rb\r"] {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into(), little, big] {
                assert_eq!(decode(bytes).unwrap(), "a = 'é'\nb\n");
            }
        }
    }

    #[test]
    fn other_encodings_are_named() {
        assert_eq!(decode(b"a\nzo\xeb".into()), Err((2, Undecodable::Utf8)));
        assert_eq!(decode(b"\xff\xfea\0b".into()), Err((1, Undecodable::Utf16)));
        assert_eq!(decode(b"\xff\xfe\0\0a\0\0\0".into()), Err((1, Undecodable::Utf32)));
    }
}
