//! How values become the bytes that cross between tasks.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;

/// A payload that is passed as it is, not as JSON: `Bytes(b"raw")`, `Bytes(&buffer)`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bytes<B = Vec<u8>>(pub B);

/// What can be sent or labeled: [`Bytes`], and whatever `serde` can write as JSON.
pub trait Encode {
    /// The payload.
    fn encode(&self) -> Result<Cow<'_, [u8]>>;
}

/// What can be received or unlabeled: [`Bytes`], and whatever `serde` can read from JSON.
pub trait Decode: Sized {
    /// The value in a payload.
    fn decode(payload: Cow<'_, [u8]>) -> Result<Self>;
}

impl<T: Serialize + ?Sized> Encode for T {
    fn encode(&self) -> Result<Cow<'_, [u8]>> {
        Ok(serde_json::to_vec(self)?.into())
    }
}

impl<T: DeserializeOwned> Decode for T {
    fn decode(payload: Cow<'_, [u8]>) -> Result<Self> {
        Ok(serde_json::from_slice(&payload)?)
    }
}

impl<B: AsRef<[u8]>> Encode for Bytes<B> {
    fn encode(&self) -> Result<Cow<'_, [u8]>> {
        Ok(self.0.as_ref().into())
    }
}

impl Decode for Bytes {
    fn decode(payload: Cow<'_, [u8]>) -> Result<Self> {
        Ok(Self(payload.into_owned()))
    }
}
