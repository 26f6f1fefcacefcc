//! End-to-end tests, in one binary so that they link once and share the cores. The harness is
//! described in `tests/src/lib.rs`.

mod back_pressure;
mod bench;
mod bindings;
mod budgets;
mod confinement;
mod device;
mod examples;
mod faults;
mod harness;
mod host_files;
mod ifc;
mod installed;
mod io;
mod label_command;
mod lane;
mod languages;
mod large_inputs;
mod leaks;
mod limits;
mod linux;
mod machine;
mod main_job;
mod manifest_leaks;
mod manifests;
mod mistakes;
mod model;
mod mounts;
mod network;
mod records;
mod schedulers;
mod terminal;
mod tools;
