//! The calling task: its id, its label and its clearance.

use seif_abi::ifc;

use crate::gate::{Request, fetch};
use crate::sandbox::clone_with;
use crate::{Encode, Label, Result, TaskId};

/// The caller's id.
#[inline]
pub fn task_id() -> Result<TaskId> {
    Ok(TaskId(Request::new(ifc::TASK_ID).run()?[0]))
}

/// The task that made the caller, if one did.
pub fn parent() -> Result<Option<TaskId>> {
    Ok(some(Request::new(ifc::TASK_ID).run()?[1]))
}

/// The task that the manifest or the embedding program gave this name.
pub fn lookup(name: &str) -> Result<Option<TaskId>> {
    Ok(some(Request::new(ifc::LOOKUP).text(name).run()?[0]))
}

/// The caller's current label.
pub fn label() -> Result<Label> {
    fetch(|out| Request::new(ifc::GET_LABEL).output(out)).map(Label::fetched)
}

/// Raises the caller's label, no further than its clearance. Only
/// [`Privilege::set_label`](crate::Privilege::set_label) lowers it.
pub fn set_label(label: &str) -> Result<()> {
    Request::new(ifc::SET_LABEL).text(label).run().map(drop)
}

/// The highest that the caller may rise.
pub fn clearance() -> Result<Label> {
    fetch(|out| Request::new(ifc::GET_CLEARANCE).output(out)).map(Label::fetched)
}

/// Lowers the caller's clearance for good, no further than its label.
pub fn set_clearance(label: &str) -> Result<()> {
    Request::new(ifc::SET_CLEARANCE).text(label).run().map(drop)
}

/// Ends a task if the caller's label flows to that task's. It succeeds either way, since the
/// answer would tell that label.
pub fn kill(task: TaskId) -> Result<()> {
    Request::new(ifc::KILL).word(task.0).run().map(drop)
}

/// Sets the result of a program started by [`Sandbox::boot_labeled`](crate::Sandbox::boot_labeled).
pub fn set_result(value: &(impl Encode + ?Sized)) -> Result<()> {
    Request::new(ifc::SET_RESULT).input(&value.encode()?).run().map(drop)
}

/// Makes the caller a template, if it was started to become one. It never runs again; each clone
/// that the embedding program makes of it returns from here, with that program's id.
pub fn freeze() -> Result<TaskId> {
    Ok(TaskId(clone_with(Request::new(ifc::FREEZE))?[0]))
}

fn some(id: u64) -> Option<TaskId> {
    (id != 0).then_some(TaskId(id))
}
