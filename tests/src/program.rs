//! Compiles test programs into a cache that is keyed by their source and flags.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::built::{profile_folder, repo_path};

/// Headers from these are on the include path of C and C++ programs, and part of their key.
const INCLUDE_ROOTS: [&str; 2] = ["guest/bindings", "tests/programs"];

/// A one-file program to compile. Its extension gives the language: `c`, `cpp`, `rs` (with `std`
/// alone), `go`, `hs` or `java`. C and C++ may include `<seif.h>` and any header under
/// `tests/programs` by its bare name.
#[derive(Clone, Debug, Hash)]
#[must_use]
pub struct Program {
    name: String,
    source: String,
    musl: bool,
    flags: Vec<String>,
}

impl Program {
    /// A file under `tests/programs`, or any file by its absolute path.
    #[track_caller]
    pub fn file(path: &str) -> Self {
        let path = Path::new(&repo_path("tests/programs")).join(path);
        let source = fs::read_to_string(&path).unwrap_or_else(|e| panic!("{path:?}: {e}"));
        Self::source(&path.file_name().expect("a file name").to_string_lossy(), &source)
    }

    /// Source text, under a file name such as `spin.c`.
    pub fn source(name: &str, source: &str) -> Self {
        Self { name: name.into(), source: source.into(), musl: false, flags: Vec::new() }
    }

    /// Links C statically with musl. Such programs are the quickest to start.
    pub fn musl(self) -> Self {
        self.musl_dynamic().flags(["-static"])
    }

    /// Links C dynamically with musl.
    pub fn musl_dynamic(mut self) -> Self {
        self.musl = true;
        self
    }

    /// Adds compiler flags, such as `-static-pie` or `-lm`.
    pub fn flags(mut self, flags: impl IntoIterator<Item: Into<String>>) -> Self {
        self.flags.extend(flags.into_iter().map(Into::into));
        self
    }

    /// Returns the executable, which has the source's name without its extension. For Java it is
    /// the folder of classes.
    #[track_caller]
    pub fn build(self) -> String {
        let (stem, language) = self.name.rsplit_once('.').expect("a name with an extension");
        let headers = if matches!(language, "c" | "cpp") { headers() } else { Vec::new() };
        let mut key = DefaultHasher::new();
        self.hash(&mut key);
        headers.iter().for_each(|header| fs::read(header).expect("a header").hash(&mut key));
        let cache = profile_folder().join("test-programs");
        let entry = cache.join(format!("{stem}-{:016x}", key.finish()));
        if !entry.exists() {
            fs::create_dir_all(&cache).expect("the cache folder");
            // Tests that want the same program wait for the first, in any process.
            let lock = fs::File::create(entry.with_extension("lock")).expect("a lock file");
            lock.lock().expect("a lock");
            if !entry.exists() {
                let work = TempDir::new_in(&cache).expect("a folder to build in");
                fs::write(work.path().join(&self.name), &self.source).expect("the source");
                let mut compiler = self.compiler(stem, language, &headers);
                let result = compiler.current_dir(&work).output();
                let result = result.unwrap_or_else(|e| panic!("{compiler:?}: {e}; run ci/setup"));
                let messages = String::from_utf8_lossy(&result.stderr);
                assert!(result.status.success(), "cannot compile {}:\n{messages}", self.name);
                fs::rename(work.keep(), &entry).expect("a new cache entry");
            }
        }
        crate::utf8(entry.join(stem))
    }

    fn compiler(&self, stem: &str, language: &str, headers: &[PathBuf]) -> Command {
        let (program, options): (_, &[_]) = match language {
            "c" if self.musl => ("musl-gcc", &["-O1", "-Wall", "-pthread", "-o"]),
            "c" => ("gcc", &["-O1", "-Wall", "-pthread", "-o"]),
            "cpp" => ("g++", &["-O1", "-Wall", "-pthread", "-o"]),
            "rs" => ("rustc", &["--edition=2024", "-o"]),
            "go" => ("go", &["build", "-o"]),
            "hs" => ("ghc", &["-v0", "-o"]),
            "java" => ("javac", &["-d"]),
            _ => panic!("no compiler for {}", self.name),
        };
        let mut command = Command::new(program);
        command.args(options).arg(stem);
        for folder in headers.iter().filter_map(|header| header.parent()) {
            command.arg("-I").arg(folder);
        }
        // Libraries must follow the source, and Go's flags must precede it.
        if language == "go" {
            command.env("GOCACHE", profile_folder().join("test-programs/go-cache"));
            command.args(&self.flags).arg(&self.name);
        } else {
            command.arg(&self.name).args(&self.flags);
        }
        command
    }
}

fn headers() -> Vec<PathBuf> {
    let mut pending: Vec<_> = INCLUDE_ROOTS.map(|root| PathBuf::from(repo_path(root))).into();
    let mut found = Vec::new();
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) && !path.ends_with("node_modules")
            {
                pending.push(path);
            } else if path.extension().is_some_and(|extension| extension == "h") {
                found.push(path);
            }
        }
    }
    found.sort();
    found
}
