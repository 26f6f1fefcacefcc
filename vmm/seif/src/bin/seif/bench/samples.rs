//! Taking samples, and what is said of them.

use std::time::Instant;

use serde::Serialize;

use super::Result;

/// Nanoseconds for one operation, each.
pub type Samples = Vec<f64>;

/// Times `count` samples after a warm-up. Each is the mean of `batch` operations, for those that
/// take little longer than reading the clock.
pub fn take(count: u32, batch: u32, mut operation: impl FnMut() -> Result<()>) -> Result<Samples> {
    let warm_up = count / 5 + 2;
    let mut samples = Vec::with_capacity(count as usize);
    for index in 0..warm_up + count {
        let start = Instant::now();
        (0..batch).try_for_each(|_| operation())?;
        let each = start.elapsed().as_secs_f64() * 1e9 / f64::from(batch);
        samples.extend((index >= warm_up).then_some(each));
    }
    Ok(samples)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Summary {
    pub median: f64,
    pub p99: f64,
    /// The width of the middle half of the samples, over the median.
    pub spread: f64,
    pub samples: usize,
}

impl Summary {
    pub fn of(samples: &[f64]) -> Self {
        let mut sorted = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        let rank = |percent: usize| (sorted.len() * percent).div_ceil(100).saturating_sub(1);
        let at = |percent| sorted.get(rank(percent)).copied().unwrap_or(f64::NAN);
        Self {
            median: at(50),
            p99: at(99),
            spread: (at(75) - at(25)) / at(50),
            samples: sorted.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let samples: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(
            Summary::of(&samples),
            Summary { median: 100., p99: 198., spread: 1., samples: 200 }
        );
    }
}
