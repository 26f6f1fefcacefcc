//! Folders that last as long as a test.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

use crate::{Cmd, host, seif_path};

/// An empty folder, removed when dropped.
#[derive(Debug)]
pub struct Scratch(TempDir);

impl Scratch {
    /// Makes one.
    pub fn new() -> Self {
        Self(TempDir::with_prefix("seif-test-").expect("a temporary folder"))
    }

    /// The folder's own path.
    pub fn root(&self) -> String {
        crate::utf8(self.0.path().to_owned())
    }

    /// The path of something in it.
    pub fn path(&self, name: &str) -> String {
        crate::utf8(self.0.path().join(name))
    }

    /// Makes a folder in it, and returns its path.
    pub fn folder(&self, name: &str) -> String {
        let path = self.path(name);
        fs::create_dir_all(&path).expect("a new folder");
        path
    }

    /// Writes a file and the folders above it, and returns its path.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().expect("a parent")).expect("a new folder");
        fs::write(&path, bytes).expect("a new file");
        path
    }

    /// Writes an executable file, and returns its path.
    pub fn executable(&self, name: &str, bytes: impl AsRef<[u8]>) -> String {
        let path = self.write(name, bytes);
        fs::set_permissions(&path, Permissions::from_mode(0o755)).expect("our own file");
        path
    }

    /// A script for the host's shell, which starts in this folder and has it as its home. There
    /// `seif` is the one under test.
    pub fn shell(&self, script: &str) -> Cmd {
        let script = format!(r#"seif() {{ "$SEIF" "$@"; }}; {script}"#);
        let shell = host(["sh", "-c", &script]).env("SEIF", seif_path());
        shell.env("HOME", self.root()).cwd(&self.root())
    }

    /// Reads a file as text.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|e| panic!("cannot read {name}: {e}"))
    }

    /// The value of `--mount` for something in it, as in `mount("records", "/data:ro:alice")`.
    /// If there is no such thing yet, it becomes a folder.
    pub fn mount(&self, name: &str, rest: &str) -> String {
        let exists = self.0.path().join(name).symlink_metadata().is_ok();
        format!("{}:{rest}", if exists { self.path(name) } else { self.folder(name) })
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}
