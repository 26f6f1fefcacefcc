//! The C header and the Python and JavaScript modules that tasks use.
