//! The monitor's rules, one example at a time. Random programs are in `tests/model`.

mod budgets;
mod effects;
mod hosts;
mod labels;
mod lockstep;
mod messages;
mod objects;
mod pids;
mod pipes;
mod processes;
mod run;
mod schedulers;
mod streams;
mod trees;
