//! Seeded properties of the model, the monitor and the decoder. `SEIF_SEEDS=100` tries a hundred
//! times as many cases.

mod decoder;
mod differential;
mod fuzz;
mod noninterference;
