//! Digests, and a reader that computes one.

use std::fmt;
use std::io::{self, Read};

use serde::Deserialize;
use sha2::{Digest as _, Sha256, Sha512};

use crate::{Cause, Result};

/// `sha256:` or `sha512:` and lower-case hexadecimal digits, so it is safe in a path or a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Digest(String);

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, &'static str> {
        let is_hex =
            |digits: &str| digits.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
        match text.split_once(':').map(|(name, digits)| (name, digits.len(), is_hex(digits))) {
            Some(("sha256", 64, true) | ("sha512", 128, true)) => Ok(Self(text)),
            _ => Err("a digest is sha256: or sha512: and hexadecimal digits"),
        }
    }
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Hasher::Sha256(Sha256::new_with_prefix(bytes)).finish()
    }

    /// The algorithm and the digits.
    pub fn parts(&self) -> (&str, &str) {
        (&self.0[..6], &self.0[7..])
    }

    pub fn check(&self, bytes: &[u8]) -> Result<()> {
        Checked::new(bytes, Some(self)).finish()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

enum Hasher {
    Sha256(Sha256),
    Sha512(Sha512),
}

impl Hasher {
    fn finish(self) -> Digest {
        let (name, bytes) = match self {
            Self::Sha256(hasher) => ("sha256", hasher.finalize().to_vec()),
            Self::Sha512(hasher) => ("sha512", hasher.finalize().to_vec()),
        };
        let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        Digest(format!("{name}:{digits}"))
    }
}

/// Passes bytes on, and says at the end whether they had the expected digest, if there is one.
pub(crate) struct Checked<'a, R> {
    inner: R,
    expected: Option<(&'a Digest, Hasher)>,
}

impl<'a, R: Read> Checked<'a, R> {
    pub fn new(inner: R, expected: Option<&'a Digest>) -> Self {
        let hasher = |digest: &Digest| match digest.parts().0 {
            "sha256" => Hasher::Sha256(Sha256::new()),
            _ => Hasher::Sha512(Sha512::new()),
        };
        Self { inner, expected: expected.map(|digest| (digest, hasher(digest))) }
    }

    /// Reads the rest, and compares.
    pub fn finish(mut self) -> Result<()> {
        io::copy(&mut self, &mut io::sink()).map_err(Cause::Read)?;
        let Some((expected, hasher)) = self.expected else { return Ok(()) };
        if hasher.finish() == *expected { Ok(()) } else { Err(Cause::Digest(expected.to_string())) }
    }
}

impl<R: Read> Read for Checked<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(into)?;
        match &mut self.expected {
            Some((_, Hasher::Sha256(hasher))) => hasher.update(&into[..count]),
            Some((_, Hasher::Sha512(hasher))) => hasher.update(&into[..count]),
            None => {}
        }
        Ok(count)
    }
}
