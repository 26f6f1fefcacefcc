//! Times, sizes and counts as people type them.

use std::time::Duration;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnitError {
    #[error("expected a time above zero, such as 500ms, 2s, 5m, 1h or plain seconds")]
    Time,
    #[error("expected a size above zero, such as 64M, 2GiB or plain bytes")]
    Size,
    #[error("expected a whole number above zero")]
    Count,
}

/// A decimal number times its unit, if that is above zero and fits.
fn scaled(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let (number, name) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim_end();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let value = digits.checked_mul(unit(name)?.into())? / divisor;
    u64::try_from(value).ok().filter(|&value| value > 0)
}

pub fn time(text: &str) -> Result<Duration, UnitError> {
    const SECOND: u64 = 1_000_000_000;
    let nanoseconds = scaled(text, |unit| match unit {
        "us" | "µs" => Some(1_000),
        "ms" => Some(1_000_000),
        "" | "s" | "sec" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3_600 * SECOND),
        "d" => Some(86_400 * SECOND),
        _ => None,
    });
    nanoseconds.map(Duration::from_nanos).ok_or(UnitError::Time)
}

/// `M` and `MiB` are powers of 1024, and `MB` is a power of 1000.
pub fn size(text: &str) -> Result<u64, UnitError> {
    let bytes = scaled(&text.to_ascii_lowercase(), |unit| {
        if matches!(unit, "" | "b") {
            return Some(1);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let power = u32::try_from("kmgt".find(prefix)?).ok()? + 1;
        match rest {
            "" | "i" | "ib" => Some(1024u64.pow(power)),
            "b" => Some(1000u64.pow(power)),
            _ => None,
        }
    });
    bytes.ok_or(UnitError::Size)
}

pub fn count(text: &str) -> Result<u64, UnitError> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or(UnitError::Count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_sizes_are_exact() {
        for (text, ms) in [("500ms", 500), ("2s", 2000), ("0.25", 250), ("1.5 m", 90_000)] {
            assert_eq!(time(text), Ok(Duration::from_millis(ms)));
        }
        for (text, bytes) in [("64M", 64 << 20), ("1.5GiB", 3 << 29), ("2kB", 2000), ("7", 7)] {
            assert_eq!(size(text), Ok(bytes));
        }
    }

    #[test]
    fn nonsense_zero_and_overflow_are_refused() {
        for text in ["", "0", "-1", "1,5", "1e3", "s", "1.2.3", "1é", "NaN", "99999999999999999999"]
        {
            assert_eq!((time(text), size(text)), (Err(UnitError::Time), Err(UnitError::Size)));
            assert_eq!(count(text), Err(UnitError::Count));
        }
    }
}
