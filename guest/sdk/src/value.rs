//! Labeled values and references, which the host keeps.

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use seif_abi::{Values, ifc};

use crate::gate::{Request, fetch};
use crate::{Decode, Encode, Failure, Handle, Label, Privilege, Result, TaskId};

/// A value that cannot change, under a label. A task at any label can hold it and pass it on;
/// only reading it raises the task.
///
/// ```no_run
/// let salary = seif_sdk::Labeled::new("alice", &52_000)?;
/// assert_eq!(seif_sdk::label()?, "public");
/// assert_eq!(salary.unlabel()?, 52_000);
/// assert_eq!(seif_sdk::label()?, "alice");
/// # Ok::<(), seif_sdk::Error>(())
/// ```
pub struct Labeled<T>(Handle, PhantomData<fn() -> T>);

/// A cell under a fixed label, shared by the tasks that hold it.
pub struct Reference<T>(Handle, PhantomData<fn(T) -> T>);

impl<T: Encode> Labeled<T> {
    /// Labels a value, between the caller's label and its clearance.
    pub fn new(label: &str, value: &T) -> Result<Self> {
        create(ifc::LABEL, label, &value.encode()?, 0).map(Self::from)
    }

    /// Labels a value, which a privilege lets be below the caller's label.
    pub fn new_with(label: &str, value: &T, privilege: Privilege) -> Result<Self> {
        create(ifc::LABEL, label, &value.encode()?, privilege.0).map(Self::from)
    }
}

impl<T: Decode> Labeled<T> {
    /// Raises the caller to the value's label and reads it. If it is the result of a task, this
    /// waits for the task to end, and gives [`Error::Failed`](crate::Error::Failed) if it failed.
    pub fn unlabel(self) -> Result<T> {
        self.read(0, None)
    }

    /// Reads it, and rises only by what the privilege does not cover.
    pub fn unlabel_with(self, privilege: Privilege) -> Result<T> {
        self.read(privilege.0, None)
    }

    /// [`unlabel`](Self::unlabel), by its name for the result of a task.
    pub fn join(self) -> Result<T> {
        self.unlabel()
    }

    /// Joins the task, or fails with [`Error::TimedOut`](crate::Error::TimedOut). The caller
    /// rises either way.
    pub fn join_timeout(self, timeout: Duration) -> Result<T> {
        self.read(0, Some(timeout))
    }

    fn read(self, privilege: u64, timeout: Option<Duration>) -> Result<T> {
        let request = || Request::new(ifc::UNLABEL).word(self.0.0).wait(timeout);
        contents(fetch(|out| request().output(out).word(privilege))?)
    }
}

impl<T> Labeled<T> {
    /// The task whose result this is, for a value from [`to_labeled`](crate::to_labeled).
    pub fn task(self) -> TaskId {
        TaskId(self.0.0)
    }
}

impl<T: Encode> Reference<T> {
    /// Makes one, between the caller's label and its clearance.
    pub fn new(label: &str, value: &T) -> Result<Self> {
        create(ifc::NEW_REF, label, &value.encode()?, 0).map(Self::from)
    }

    /// Makes one, which a privilege lets be below the caller's label.
    pub fn new_with(label: &str, value: &T, privilege: Privilege) -> Result<Self> {
        create(ifc::NEW_REF, label, &value.encode()?, privilege.0).map(Self::from)
    }

    /// Replaces what it holds. The caller's label must flow to the reference's.
    pub fn write(self, value: &T) -> Result<()> {
        self.store(value, 0)
    }

    /// Replaces what it holds, using a privilege.
    pub fn write_with(self, value: &T, privilege: Privilege) -> Result<()> {
        self.store(value, privilege.0)
    }

    fn store(self, value: &T, privilege: u64) -> Result<()> {
        let data = value.encode()?;
        Request::new(ifc::WRITE_REF).word(self.0.0).input(&data).word(privilege).run().map(drop)
    }
}

impl<T: Decode> Reference<T> {
    /// Raises the caller to the reference's label and reads it.
    pub fn read(self) -> Result<T> {
        self.load(0)
    }

    /// Reads it, and rises only by what the privilege does not cover.
    pub fn read_with(self, privilege: Privilege) -> Result<T> {
        self.load(privilege.0)
    }

    fn load(self, privilege: u64) -> Result<T> {
        let request = || Request::new(ifc::READ_REF).word(self.0.0);
        contents(fetch(|out| request().output(out).word(privilege))?)
    }
}

fn create(op: u32, label: &str, data: &[u8], privilege: u64) -> Result<Handle> {
    Ok(Handle(Request::new(op).text(label).input(data).word(privilege).run()?[0]))
}

fn contents<T: Decode>((data, [_, how, code, ..]): (Vec<u8>, Values)) -> Result<T> {
    match Failure::of(how, code, &data) {
        Some(failure) => Err(failure.into()),
        None => T::decode(data.into()),
    }
}

/// What a derive would give only where `T` has it too.
macro_rules! typed_handle {
    ($($name:ident),*) => {$(
        impl<T> $name<T> {
            /// Its label. Asking does not raise the caller.
            pub fn label(self) -> Result<Label> {
                self.0.label()
            }

            /// Its handle, to [free](Handle::free) it by.
            pub fn handle(self) -> Handle {
                self.0
            }
        }

        impl<T> From<Handle> for $name<T> {
            fn from(handle: Handle) -> Self {
                Self(handle, PhantomData)
            }
        }

        impl<T> From<$name<T>> for Handle {
            fn from(object: $name<T>) -> Self {
                object.0
            }
        }

        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<T> Copy for $name<T> {}

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({})", stringify!($name), self.0)
            }
        }
    )*};
}

typed_handle!(Labeled, Reference);
