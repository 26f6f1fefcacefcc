//! Running workloads, natively and in guests, and filing their samples.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use seif::{Sandbox, Task};
use seif_machine::{BareGuest, Machine};

use super::Result;
use super::results::{Comparison, Results, Row, Unit};
use super::samples::{self, Samples, Summary};
use super::workload::Workload;

/// No workload takes nearly this long, even under emulation.
const TIMEOUT: Duration = Duration::from_secs(600);
const CLEAR_LINE: &str = "\r\x1b[K";

pub struct Session {
    pub machine: Machine,
    pub results: Results,
    pub is_quick: bool,
    program: PathBuf,
}

/// A row's name, and a way to take some of its samples.
pub type Subject<'a> = (&'static str, &'a dyn Fn(&Session) -> Result<Samples>);

impl Session {
    pub fn new(machine: Machine, results: Results, is_quick: bool) -> Result<Self> {
        Ok(Self { machine, results, is_quick, program: std::env::current_exe()? })
    }

    /// Samples each subject in turn, several times over, so that all meet the same conditions.
    pub fn sample<const N: usize>(&self, subjects: [Subject<'_>; N]) -> Result<[Summary; N]> {
        let rounds = if self.is_quick { 1 } else { 7 };
        let mut all = [const { Vec::new() }; N];
        for round in 1..=rounds {
            for (samples, (name, take)) in all.iter_mut().zip(subjects) {
                progress(&format!("{name}, round {round} of {rounds}"));
                samples.extend(take(self).map_err(|error| format!("{name}: {error}"))?);
            }
        }
        Ok(all.map(|samples| Summary::of(&samples)))
    }

    /// The same, with a row for each.
    pub fn measure<const N: usize>(&mut self, subjects: [Subject<'_>; N]) -> Result<()> {
        for ((name, _), summary) in subjects.into_iter().zip(self.sample(subjects)?) {
            self.add(name, Unit::Nanoseconds, summary);
        }
        Ok(())
    }

    pub fn add(&mut self, name: &'static str, unit: Unit, summary: Summary) {
        self.results.rows.push(Row { name, unit, summary, comparisons: Vec::new() });
    }

    /// Compares the latest rows with these names.
    pub fn compare(&mut self, name: &str, to: &'static str, target: Option<f64>) {
        let rows = &mut self.results.rows;
        let base = rows.iter().rfind(|row| row.name == to).map(|row| row.summary.median);
        if let Some((row, base)) = rows.iter_mut().rfind(|row| row.name == name).zip(base) {
            row.comparisons.push(Comparison { to, ratio: row.summary.median / base, target });
        }
    }

    /// How many samples to take in a round.
    pub fn count(&self, full: u32) -> u32 {
        if self.is_quick { full.div_ceil(10).max(2) } else { full }
    }

    pub fn native(&self, workload: Workload, count: u32) -> Result<Samples> {
        let output = Command::new(&self.program).args(self.arguments(workload, count)?).output()?;
        read(&output.stdout, &output.stderr)
    }

    pub fn guest(&self, workload: Workload, count: u32, polling: bool) -> Result<Samples> {
        let task = self.task(workload, count)?;
        let output = Sandbox::new().task(&task).polling(polling).timeout(TIMEOUT).output()?;
        read(&output.stdout, &output.stderr)
    }

    pub fn task(&self, workload: Workload, count: u32) -> Result<Task> {
        let mut task = Task::new(&self.program);
        task.args(self.arguments(workload, count)?);
        Ok(task)
    }

    pub fn bare_exits(&self) -> Result<Samples> {
        let mut guest = BareGuest::new(&self.machine)?;
        samples::take(self.count(1000), 1, || Ok(guest.exit()?))
    }

    fn arguments(&self, workload: Workload, count: u32) -> Result<[String; 3]> {
        let order = serde_json::to_string(&(workload, self.count(count)))?;
        Ok(["bench".into(), "--workload".into(), order])
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        progress("");
    }
}

pub fn progress(what: &str) {
    if io::stderr().is_terminal() {
        eprint!("{CLEAR_LINE}{what}");
    }
}

pub fn read(stdout: &[u8], stderr: &[u8]) -> Result<Samples> {
    serde_json::from_slice(stdout).map_err(|_| {
        format!("it gave no samples. {}", String::from_utf8_lossy(stderr).trim()).into()
    })
}
