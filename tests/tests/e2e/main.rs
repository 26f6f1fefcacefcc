//! End-to-end tests, in one binary so that they link once and share the cores. The harness is
//! described in `tests/src/lib.rs`.

mod harness;
mod lane;
