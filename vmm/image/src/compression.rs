//! Gzip and Zstandard, told by their first bytes, since media types are often wrong.

use std::io::{self, BufRead, Read};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::{Cause, Result};

enum Method {
    Gzip,
    Zstd,
    Unsupported(&'static str),
}

fn method(start: &[u8]) -> Option<Method> {
    match start {
        [0x1f, 0x8b, 8, ..] => Some(Method::Gzip),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Method::Zstd),
        [b'B', b'Z', b'h', _, 0x31, 0x41, ..] => Some(Method::Unsupported("bzip2")),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Method::Unsupported("xz")),
        _ => None,
    }
}

pub(crate) fn is_compressed(start: &[u8]) -> bool {
    method(start).is_some()
}

/// The data of `source`, whether or not that is compressed.
pub(crate) fn decompressed<'a>(mut source: impl BufRead + 'a) -> Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    source.by_ref().take(6).read_to_end(&mut start).map_err(Cause::Read)?;
    let (method, source) = (method(&start), io::Cursor::new(start).chain(source));
    Ok(match method {
        None => Box::new(source),
        Some(Method::Gzip) => Box::new(MultiGzDecoder::new(source)),
        Some(Method::Zstd) => Box::new(Zstd { source, frame: None }),
        Some(Method::Unsupported(name)) => {
            return Err(Cause::Malformed(format!(
                "it is compressed with {name}; use gzip or zstd"
            )));
        }
    })
}

/// Any number of frames, of which some may be marked to be skipped, as in `zstd:chunked`.
struct Zstd<R> {
    source: R,
    frame: Option<FrameDecoder>,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            match &mut self.frame {
                Some(frame) if frame.can_collect() > 0 => return frame.read(into),
                Some(frame) if !frame.is_finished() => {
                    let one = BlockDecodingStrategy::UptoBlocks(1);
                    frame.decode_blocks(&mut self.source, one).map_err(io::Error::other)?;
                }
                _ if self.source.fill_buf()?.is_empty() => return Ok(0),
                _ => {
                    let mut frame = self.frame.take().unwrap_or_default();
                    match frame.reset(&mut self.source) {
                        Ok(()) => self.frame = Some(frame),
                        Err(FrameDecoderError::ReadFrameHeaderError(
                            ReadFrameHeaderError::SkipFrame { length, .. },
                        )) => {
                            io::copy(&mut (&mut self.source).take(length.into()), &mut io::sink())?;
                        }
                        Err(error) => return Err(io::Error::other(error)),
                    }
                }
            }
        }
    }
}
