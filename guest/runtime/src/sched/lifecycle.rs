//! What a clone of the guest, or an `execve`, does to each part of the state.

/// Why the guest is being cloned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CloneKind {
    Fork,
    Sandbox,
    /// A template, or a sandbox with all threads. The pipes and sockets that no other task has,
    /// such as an event loop's, are copied with its memory.
    Replica,
}

/// What has just happened to the running thread and its process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transition {
    /// They are in a new guest, a copy of the old one.
    Clone(CloneKind),
    /// Their program is gone, and another is about to be loaded in the same guest.
    Exec,
}

/// A part of the state that says for itself what each [`Transition`] does to it.
///
/// An implementation starts by taking `self` apart with a pattern that names every field, with
/// `field: _` for those that stay as they are. So a new field does not compile until someone has
/// decided its fate. `tests/structure.rs` checks that each does.
pub trait Lifecycle {
    fn after(&mut self, transition: Transition);
}
