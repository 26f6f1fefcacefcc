//! `seif bench`: what hypercalls, messages and tasks cost on this host, beside native yardsticks.
//!
//! The program that is measured, natively and in guests, is this one, started with `--workload`.

mod calls;
mod gate;
mod primitive;
mod results;
mod samples;
mod session;
mod tasks;
mod workload;

use seif_machine::BareGuest;

use crate::error::Error;
use crate::hardware::{self, Hardware};
use crate::text;
use results::Results;
use session::Session;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(clap::Args)]
pub struct Bench {
    /// The groups to measure [default: all]
    #[arg(value_enum)]
    groups: Vec<Group>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Take few samples and make few tasks, for a rough answer
    #[arg(long)]
    quick: bool,
    #[arg(long, hide = true)]
    workload: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Group {
    /// Syscalls, exits and hypercalls
    Calls,
    /// Each primitive's cost by part, payload size and label size
    Parts,
    /// Round trips and streams between two tasks
    Messages,
    /// Clones, fresh boots and templates
    Tasks,
    /// Many idle tasks, more busy tasks than cores, and the schedulers
    Scale,
}

impl Bench {
    pub fn execute(self) -> std::result::Result<u8, Error> {
        let output = match &self.workload {
            Some(workload) => workload::perform(workload),
            None => self.measure(),
        };
        text::print(output.map_err(Error::Bench)?).and(Ok(0))
    }

    fn measure(&self) -> Result<String> {
        let machine = hardware::machine(false).map_err(|it| format!("{it}; try `seif doctor`"))?;
        let host = Hardware::new(BareGuest::new(&machine)?.traits()?);
        let mut session = Session::new(machine, Results::new(host), self.quick)?;
        type Measure = fn(&mut Session) -> Result<()>;
        let groups: [(Group, Measure); 5] = [
            (Group::Calls, calls::calls),
            (Group::Parts, calls::parts),
            (Group::Messages, calls::messages),
            (Group::Tasks, tasks::tasks),
            (Group::Scale, tasks::scale),
        ];
        for (group, measure) in groups {
            if self.groups.is_empty() || self.groups.contains(&group) {
                measure(&mut session)?;
            }
        }
        match self.json {
            true => Ok(serde_json::to_string_pretty(&session.results)? + "\n"),
            false => Ok(session.results.to_string()),
        }
    }
}
