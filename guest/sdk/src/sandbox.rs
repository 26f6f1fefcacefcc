//! New tasks: clones that run a closure, and fresh boots.

use std::any::Any;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use seif_abi::{Values, ifc};

use crate::gate::{Request, nanoseconds};
use crate::{
    Bytes, Encode, Error, Failure, Handle, Labeled, Privilege, Result, TaskId, set_result,
};

/// What a task's closure returns, so that `?` works on any error inside it.
pub type TaskResult<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Runs a closure in a clone of the caller. See [`Sandbox::spawn`].
pub fn sandbox(body: impl FnOnce() -> TaskResult) -> Result<TaskId> {
    Sandbox::new().spawn(body)
}

/// Runs a closure in a clone and labels its result. See [`Sandbox::to_labeled`].
pub fn to_labeled<T: Encode>(
    label: &str,
    body: impl FnOnce() -> TaskResult<T>,
) -> Result<Labeled<T>> {
    Sandbox::new().to_labeled(label, body)
}

/// How a child differs from its parent. A budget is taken out of the parent's; where none is set,
/// or it is zero, the two share one.
///
/// ```no_run
/// use std::time::Duration;
///
/// let me = seif_sdk::task_id()?;
/// seif_sdk::Sandbox::new()
///     .clearance("alice")
///     .memory(64 << 20)
///     .cpu_time(Duration::from_secs(1))
///     .spawn(|| Ok(seif_sdk::send(me, "hello")?))?;
/// assert_eq!(seif_sdk::recv()?.decode::<String>()?, "hello");
/// # Ok::<(), seif_sdk::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Sandbox {
    label: String,
    clearance: String,
    privilege: u64,
    budget: ifc::Budget,
    env: Vec<Vec<u8>>,
}

impl Sandbox {
    /// A child with the caller's label and clearance, and no privilege.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts it at a higher label.
    pub fn label(mut self, label: &str) -> Self {
        self.label = label.into();
        self
    }

    /// Gives it a lower clearance.
    pub fn clearance(mut self, label: &str) -> Self {
        self.clearance = label.into();
        self
    }

    /// Makes this the child's [own](Privilege::own) privilege. It inherits no other.
    pub fn privilege(mut self, privilege: Privilege) -> Self {
        self.privilege = privilege.0;
        self
    }

    /// Bytes of memory for it and its descendants, labeled values included.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.budget.memory = bytes;
        self
    }

    /// How many tasks it and its descendants may be.
    pub fn tasks(mut self, count: u64) -> Self {
        self.budget.tasks = count;
        self
    }

    /// How many handles they may hold.
    pub fn handles(mut self, count: u64) -> Self {
        self.budget.handles = count;
        self
    }

    /// Bytes that they may have waiting in messages and pipes.
    pub fn queued(mut self, bytes: u64) -> Self {
        self.budget.queued = bytes;
        self
    }

    /// Their CPU time.
    pub fn cpu_time(mut self, time: Duration) -> Self {
        self.budget.cpu = nanoseconds(time);
        self
    }

    /// Bytes that they may put in files.
    pub fn disk(mut self, bytes: u64) -> Self {
        self.budget.disk = bytes;
        self
    }

    /// Adds a variable to the minimal environment of a fresh boot.
    pub fn env(mut self, key: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.env.push([key.as_ref().as_bytes(), value.as_ref().as_bytes()].join(&b'='));
        self
    }

    /// Runs a closure in a new guest that has a copy of the caller's memory, and ends it when the
    /// closure returns. An error is printed on stderr, if the labels allow.
    ///
    /// As after `fork`, only the calling thread goes along: a lock that another thread holds at
    /// that moment stays locked in the child.
    pub fn spawn(&self, body: impl FnOnce() -> TaskResult) -> Result<TaskId> {
        let body = || {
            body().inspect_err(|error| {
                let _ = writeln!(io::stderr(), "Error: {error}");
            })
        };
        self.run_clone("", body).map(TaskId)
    }

    /// LIO's `toLabeled`: runs a closure as [`spawn`](Self::spawn) does, and returns at once with
    /// its future result under `label`. The child may rise as far as that label, and the caller
    /// does not rise at all. An error, a panic, a crash or a limit stays inside the value.
    pub fn to_labeled<T: Encode>(
        &self,
        label: &str,
        body: impl FnOnce() -> TaskResult<T>,
    ) -> Result<Labeled<T>> {
        let child = self.run_clone(result_label(label)?, || Ok(set_result(&body()?)?))?;
        Ok(Handle(child).into())
    }

    /// Starts a program in a fresh guest, which has nothing of the caller's but these arguments.
    /// The first is the program, looked for on `PATH` if it has no slash.
    pub fn boot(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<TaskId> {
        self.run_boot("", args).map(TaskId)
    }

    /// Boots a program, and returns its outcome and what it passes to [`set_result`] under `label`.
    /// For a program that sets no result, `T` is [`Bytes`].
    pub fn boot_labeled<T>(
        &self,
        label: &str,
        args: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Labeled<T>> {
        Ok(Handle(self.run_boot(result_label(label)?, args)?).into())
    }

    fn run_clone(&self, result: &str, body: impl FnOnce() -> TaskResult) -> Result<u64> {
        let options = [self.options(result)];
        match clone_with(with_options(ifc::SANDBOX, &options))? {
            [child, 0, ..] => Ok(child),
            _ => finish(body),
        }
    }

    fn run_boot(&self, result: &str, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<u64> {
        let args = terminated(args)?;
        let env = terminated(self.env.iter().map(|pair| OsStr::from_bytes(pair)))?;
        let options = [self.options(result)];
        Ok(with_options(ifc::SANDBOX_BOOT, &options).input(&args).input(&env).run()?[0])
    }

    /// The result points into `self` and `result`.
    fn options(&self, result: &str) -> ifc::Sandbox {
        let text = |text: &str| ifc::Text {
            address: text.as_ptr().expose_provenance() as u64,
            len: text.len() as u64,
        };
        ifc::Sandbox {
            label: text(&self.label),
            clearance: text(&self.clearance),
            result: text(result),
            privilege: self.privilege,
            budget: self.budget,
        }
    }
}

/// Makes a call that copies the caller, with nothing buffered that both would print, and with
/// stdout and stderr locked by no other thread.
pub(crate) fn clone_with(request: Request<'_>) -> Result<Values> {
    let (mut stdout, _stderr) = (io::stdout().lock(), io::stderr().lock());
    // A task that has risen above its stdout cannot flush, and may still make children.
    let _ = stdout.flush();
    request.run()
}

fn with_options(op: u32, options: &[ifc::Sandbox; 1]) -> Request<'_> {
    Request::new(op).address(options).word(size_of_val(options) as u64)
}

/// Runs the child's closure and ends the child, so that it never returns to its parent's code.
fn finish(body: impl FnOnce() -> TaskResult) -> ! {
    let body = || body().map_err(|error| error.to_string());
    let (status, text) = match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => (0, None),
        Ok(Err(text)) => (Failure::ERROR_STATUS, Some(text)),
        Err(payload) => (Failure::PANIC_STATUS, Some(panic_text(&*payload).to_owned())),
    };
    // If these fail, the status still tells that the task did.
    let _ = text.map(|text| set_result(&Bytes(text)));
    let _ = io::stdout().flush();
    // SAFETY: `_exit` has no requirements. It skips the exit handlers, which are the parent's.
    unsafe { libc::_exit(status) }
}

fn panic_text(payload: &(dyn Any + Send)) -> &str {
    let owned = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(owned).unwrap_or("(no message)")
}

/// To the host, an empty result label means no result at all.
fn result_label(label: &str) -> Result<&str> {
    if label.is_empty() {
        Err(Error::Invalid("the result's label is empty".into()))
    } else {
        Ok(label)
    }
}

fn terminated(strings: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for string in strings {
        let string = string.as_ref();
        if string.as_bytes().contains(&0) {
            return Err(Error::Invalid(format!("{string:?} contains a zero byte")));
        }
        bytes.extend_from_slice(string.as_bytes());
        bytes.push(0);
    }
    Ok(bytes)
}
