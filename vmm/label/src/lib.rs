//! DC labels and privileges.
