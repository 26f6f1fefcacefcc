//! The task's random stream: ChaCha20, keyed by the seed that the host gives it.

use chacha20::ChaCha20Legacy;
use chacha20::cipher::{KeyIvInit, StreamCipher};

use crate::platform::host;
use crate::sched::{Lifecycle, Transition};

#[derive(Default)]
pub struct Random {
    /// How many draws there have been, which is the next one's nonce.
    draws: u64,
}

impl Random {
    pub fn fill(&mut self, bytes: &mut [u8]) {
        let nonce = self.draws.to_le_bytes();
        self.draws += 1;
        bytes.fill(0);
        ChaCha20Legacy::new(&host::random_seed().into(), &nonce.into()).apply_keystream(bytes);
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }
}

/// A clone counts on, under a seed of its own.
impl Lifecycle for Random {
    fn after(&mut self, _: Transition) {
        let Self { draws: _ } = self;
    }
}
