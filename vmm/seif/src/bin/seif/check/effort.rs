//! The limit on the work of `seif check`. Its subject is every label against every place, so some
//! manifests of an allowed size would take hours.

use std::cell::Cell;

use seif::label::TooLarge;

/// A step is about one comparison of two principals. This many take about a second.
const MAX_STEPS: usize = 1 << 27;
/// The steps that a byte of output counts for, which limits that to 16 MiB.
const STEPS_PER_BYTE: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum TooMuch {
    #[error(transparent)]
    Label(#[from] TooLarge),
    #[error(
        "its labels are too many or too large to compare in {MAX_STEPS} steps; \
         check its parts as separate manifests"
    )]
    Steps,
}

pub type Result<T> = std::result::Result<T, TooMuch>;

#[derive(Default)]
pub struct Effort(Cell<usize>);

impl Effort {
    pub fn spend(&self, steps: usize) -> Result<()> {
        self.0.set(self.0.get().saturating_add(steps));
        if self.0.get() > MAX_STEPS { Err(TooMuch::Steps) } else { Ok(()) }
    }

    /// Pays for comparing each clause of one label with each of another, given their sizes.
    pub fn compare(&self, a: usize, b: usize) -> Result<()> {
        self.spend((a / 8 + 2) * (b / 8 + 2))
    }

    pub fn print(&self, text: String) -> Result<String> {
        self.spend(text.len() * STEPS_PER_BYTE).map(|()| text)
    }
}
