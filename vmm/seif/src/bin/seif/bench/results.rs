//! What was measured, as JSON and as tables.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::samples::Summary;
use crate::hardware::Hardware;

/// The version of the JSON. Later releases may add rows and fields without changing it.
const VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Results {
    version: u32,
    host: Hardware,
    pub rows: Vec<Row>,
    pub parts: Vec<Parts>,
    /// What could not be measured, and why.
    pub omitted: Vec<String>,
}

#[derive(Serialize)]
pub struct Row {
    pub name: &'static str,
    pub unit: Unit,
    #[serde(flatten)]
    pub summary: Summary,
    pub comparisons: Vec<Comparison>,
}

#[derive(Clone, Copy, Serialize)]
pub enum Unit {
    #[serde(rename = "ns")]
    Nanoseconds,
    #[serde(rename = "bytes")]
    Bytes,
}

/// A row's median over that of an earlier row.
#[derive(Serialize)]
pub struct Comparison {
    pub to: &'static str,
    pub ratio: f64,
    /// The most that Seif aims for.
    pub target: Option<f64>,
}

/// The medians of one primitive, in nanoseconds.
#[derive(Serialize)]
pub struct Parts {
    pub primitive: &'static str,
    pub payload_bytes: usize,
    pub label_clauses: usize,
    /// A bare exit, which a polled call does not pay.
    pub exit: f64,
    /// What a polled call takes beside the check: the shared page, decoding and copying.
    pub dispatch: f64,
    /// The monitor's rule, timed in this process with no payload.
    pub label_check: f64,
    pub polled: Summary,
    pub doorbell: Summary,
}

impl Results {
    pub fn new(host: Hardware) -> Self {
        Self { version: VERSION, host, rows: Vec::new(), parts: Vec::new(), omitted: Vec::new() }
    }
}

impl Display for Results {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Hardware { cpu, cores, kernel, kvm } = &self.host;
        writeln!(f, "{cpu}, {}; {kernel}; KVM: {kvm}", crate::text::counted(*cores, "core"))?;
        if !self.rows.is_empty() {
            writeln!(f, "\n{:38}{:>10}{:>10}{:>8}  compared", "", "median", "p99", "spread")?;
            self.rows.iter().try_for_each(|row| writeln!(f, "{row}"))?;
        }
        if !self.parts.is_empty() {
            write!(f, "\n{:22}{:>8}{:>8}", "", "payload", "clauses")?;
            let columns = ["exit", "dispatch", "check", "polled", "doorbell"];
            columns.iter().try_for_each(|column| write!(f, "{column:>10}"))?;
            writeln!(f)?;
            self.parts.iter().try_for_each(|parts| writeln!(f, "{parts}"))?;
        }
        self.omitted.iter().try_for_each(|why| writeln!(f, "\nLeft out: {why}"))
    }
}

impl Display for Row {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Summary { median, p99, spread, .. } = self.summary;
        let [median, p99] = [median, p99].map(|value| self.unit.show(value));
        write!(f, "{:38}{median:>10}{p99:>10}{:>7.0}%", self.name, spread * 100.)?;
        for (index, Comparison { to, ratio, target }) in self.comparisons.iter().enumerate() {
            write!(f, "{}{ratio:.2} × {to}", if index == 0 { "  " } else { "; " })?;
            if let Some(target) = target {
                write!(f, " (target {target}{})", if ratio > target { ", missed" } else { "" })?;
            }
        }
        Ok(())
    }
}

impl Display for Parts {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{:22}{:>8}{:>8}", self.primitive, self.payload_bytes, self.label_clauses)?;
        [self.exit, self.dispatch, self.label_check, self.polled.median, self.doorbell.median]
            .into_iter()
            .try_for_each(|time| write!(f, "{:>10}", Unit::Nanoseconds.show(time)))
    }
}

impl Unit {
    fn show(self, value: f64) -> String {
        let (value, unit) = match self {
            Self::Bytes => (value / 1024., "KiB"),
            Self::Nanoseconds if value < 1e3 => (value, "ns"),
            Self::Nanoseconds if value < 1e6 => (value / 1e3, "µs"),
            Self::Nanoseconds => (value / 1e6, "ms"),
        };
        let decimals = usize::from(value < 100.) + usize::from(value < 10.);
        format!("{value:.decimals$} {unit}")
    }
}
