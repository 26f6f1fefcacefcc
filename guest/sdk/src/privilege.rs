//! Privileges: the right to declassify and endorse for some principals.

use seif_abi::ifc;

use crate::gate::Request;
use crate::label::{downgrade, flows};
use crate::{Bytes, Handle, Label, Labeled, Result, TaskId};

/// The right to speak for some principals. No call uses a privilege that it was not passed.
///
/// ```no_run
/// use seif_sdk::{Labeled, Privilege};
///
/// let mine = Privilege::fresh()?;
/// let secret = Labeled::new(&mine.formula()?, &7)?;
/// assert_eq!(mine.declassify(secret)?.label()?, "public");
/// # Ok::<(), seif_sdk::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Privilege(pub(crate) u64);

impl Privilege {
    /// The one that the task was started with, as by `--priv`.
    pub fn own() -> Result<Option<Self>> {
        let [handle, ..] = Request::new(ifc::OWN_PRIVILEGE).run()?;
        Ok((handle != 0).then_some(Self(handle)))
    }

    /// That of a principal that never existed before. [`formula`](Self::formula) is its name.
    pub fn fresh() -> Result<Self> {
        Ok(Self(Request::new(ifc::NEW_PRINCIPAL).run()?[0]))
    }

    /// Whom it speaks for, such as `alice & bob`.
    pub fn formula(self) -> Result<String> {
        Ok(Handle(self.0).label()?.0)
    }

    /// A privilege for a formula that this one implies.
    pub fn delegate(self, formula: &str) -> Result<Self> {
        Ok(Self(Request::new(ifc::DELEGATE).word(self.0).text(formula).run()?[0]))
    }

    /// A privilege for both at once.
    pub fn combine(self, other: Self) -> Result<Self> {
        Ok(Self(Request::new(ifc::COMBINE).word(self.0).word(other.0).run()?[0]))
    }

    /// Whether it lets one label flow to another.
    pub fn flows(self, from: &str, to: &str) -> Result<bool> {
        flows(from, to, self.0)
    }

    /// The least label that it lets `label` flow to.
    pub fn downgrade(self, label: &str) -> Result<Label> {
        downgrade(label, self.0)
    }

    /// Sets the caller's label, which declassifies or endorses all that the task knows.
    pub fn set_label(self, label: &str) -> Result<()> {
        Request::new(ifc::SET_LABEL).text(label).word(self.0).run().map(drop)
    }

    /// [`kill`](crate::kill), using the privilege.
    pub fn kill(self, task: TaskId) -> Result<()> {
        Request::new(ifc::KILL).word(task.0).word(self.0).run().map(drop)
    }

    /// A copy of a value without the secrecy that the privilege covers. The caller reads the value
    /// on the way, and so rises by the rest.
    pub fn declassify<T>(self, value: Labeled<T>) -> Result<Labeled<T>> {
        self.relabel(value, "true %% true")
    }

    /// A copy of a value that the privilege's principals vouch for, read as in
    /// [`declassify`](Self::declassify).
    pub fn endorse<T>(self, value: Labeled<T>) -> Result<Labeled<T>> {
        self.relabel(value, "false %% false")
    }

    /// Downgrades a value, but keeps the half of its label that a meet with `mask` leaves.
    fn relabel<T>(self, value: Labeled<T>, mask: &str) -> Result<Labeled<T>> {
        let old = value.label()?;
        let new = self.downgrade(&old)?.join(&old.meet(mask)?)?;
        let data = Labeled::<Bytes>::from(value.handle()).unlabel_with(self)?;
        Ok(Labeled::new_with(&new, &data, self)?.handle().into())
    }
}

impl From<Handle> for Privilege {
    fn from(handle: Handle) -> Self {
        Self(handle.0)
    }
}

impl From<Privilege> for Handle {
    fn from(privilege: Privilege) -> Self {
        Self(privilege.0)
    }
}
