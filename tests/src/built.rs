//! Finds the workspace's own files and programs, and has Cargo bring the programs up to date.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use crate::utf8;

/// A file of the checkout, such as `images/hello/run`.
pub fn repo_path(relative: &str) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ has a parent");
    utf8(root.join(relative))
}

/// The `seif` under test: `$SEIF_BINARY`, or else the workspace's.
pub fn seif_path() -> String {
    env::var("SEIF_BINARY").unwrap_or_else(|_| cargo_bin("seif", "seif"))
}

/// A program that `ci/setup` keeps in its cache, such as `uv`.
pub fn ci_tool(name: &str) -> String {
    let variable = |name| env::var_os(name).map(PathBuf::from);
    let caches = || variable("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    let cache = variable("SEIF_CI_CACHE").or_else(|| Some(caches()?.join("seif-ci")));
    let path = cache.expect("a home folder").join("tools/bin").join(name);
    assert!(path.exists(), "{} is missing; run ci/setup tests", path.display());
    utf8(path)
}

/// A binary of a workspace package. Rust programs that use the SDK go in `tests/src/bin/`, and
/// their package is `seif-tests`.
pub fn cargo_bin(package: &str, name: &str) -> String {
    build_once(package, "--bins");
    utf8(profile_folder().join(name))
}

/// An example of a workspace package.
pub fn cargo_example(package: &str, name: &str) -> String {
    build_once(package, "--examples");
    utf8(profile_folder().join("examples").join(name))
}

/// The folder that this test binary was built for, such as `target/debug`.
pub(crate) fn profile_folder() -> PathBuf {
    let test = env::current_exe().expect("the test binary has a path");
    test.ancestors().nth(2).expect("test binaries are in PROFILE/deps").to_owned()
}

/// `ci/test` builds everything beforehand, and says so with `SEIF_TESTS_BUILT`.
fn build_once(package: &str, targets: &'static str) {
    static BUILT: Mutex<BTreeSet<(String, &str)>> = Mutex::new(BTreeSet::new());
    if env::var_os("SEIF_TESTS_BUILT").is_some() || crate::emulated() {
        return;
    }
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    let key = (package.to_owned(), targets);
    if built.contains(&key) {
        return;
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repo_path("")).args(["build", "--quiet", "--package", package, targets]);
    if let Some(profile) = profile_folder().file_name().filter(|&name| name != "debug") {
        cargo.arg("--profile").arg(profile);
    }
    let result = cargo.output().expect("cargo starts");
    let errors = String::from_utf8_lossy(&result.stderr);
    assert!(result.status.success(), "cannot build {package}:\n{errors}");
    built.insert(key);
}
