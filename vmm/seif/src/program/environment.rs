//! Recognises an installed environment by its layout, and tells its program and library files from
//! its settings, which may hold credentials.

use std::env;
use std::path::{Path, PathBuf};

use super::files::{names_in, plainly_in, text_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// From `venv`, `virtualenv` or `uv`. It borrows the interpreter of an installation.
    Venv,
    Conda,
    Node,
    Rust,
    /// An installation of Python itself.
    Python,
    /// Whatever else a version manager installed.
    Other,
}

/// A folder with a `bin`, and the libraries of the programs there.
#[derive(Clone, Debug)]
pub(super) struct Environment {
    pub kind: Kind,
    pub prefix: PathBuf,
    /// The file or folder that it was recognised by.
    pub marker: PathBuf,
}

/// What a virtual environment's `pyvenv.cfg` says.
#[derive(Default)]
pub(super) struct VenvSettings {
    /// The folder of the interpreter that it was made from.
    pub home: Option<PathBuf>,
    pub uses_base_packages: bool,
}

const FOLDERS: [&str; 6] = ["bin", "include", "lib", "lib64", "libexec", "share"];
const CONDA_PARTS: [&str; 13] = [
    "sbin",
    "compiler_compat",
    "etc/fonts",
    "fonts",
    "go",
    "mkspecs",
    "plugins",
    "ssl/cacert.pem",
    "ssl/cert.pem",
    "ssl/certs",
    "ssl/openssl.cnf",
    "x86_64-conda-linux-gnu",
    "x86_64-conda_cos7-linux-gnu",
];

/// Whether the system's own programs are in this prefix, and so need nothing shown.
fn is_system_prefix(prefix: &Path) -> bool {
    ["/", "/usr", "/usr/local"].iter().any(|system| prefix == Path::new(system))
}

impl Environment {
    /// The one whose `bin` this is.
    pub fn of_bin(bin: &Path) -> Option<Self> {
        let prefix = bin.parent().filter(|it| bin.ends_with("bin") && !is_system_prefix(it))?;
        let has = |name: &str| plainly_in(prefix, name);
        let node = || {
            let is_nvms = prefix.parent().is_some_and(|it| it.ends_with("versions/node"));
            let node = has("bin/node")?;
            has("lib/node_modules").or_else(|| has("include/node")).or(is_nvms.then_some(node))
        };
        let python = || {
            has("bin/python3").or_else(|| has("bin/python"))?;
            standard_libraries(prefix).into_iter().next().map(|it| it.join("os.py"))
        };
        let tests: [(Kind, &dyn Fn() -> Option<PathBuf>); 5] = [
            (Kind::Venv, &|| has("pyvenv.cfg")),
            (Kind::Conda, &|| has("conda-meta")),
            (Kind::Rust, &|| has("lib/rustlib")),
            (Kind::Node, &node),
            (Kind::Python, &python),
        ];
        tests.iter().find_map(|(kind, test)| {
            Some(Self { kind: *kind, prefix: prefix.into(), marker: test()? })
        })
    }

    /// One that a version manager installed, whatever it looks like.
    pub fn installed_at(prefix: &Path) -> Self {
        let other = || Self { kind: Kind::Other, prefix: prefix.into(), marker: prefix.into() };
        Self::of_bin(&prefix.join("bin")).unwrap_or_else(other)
    }

    pub fn bin(&self) -> PathBuf {
        self.prefix.join("bin")
    }

    /// Whether it gets on `PATH` only by being activated, and so is meant for every command.
    pub fn is_activated_by_path(&self) -> bool {
        matches!(self.kind, Kind::Venv | Kind::Conda | Kind::Node)
    }

    /// Its program and library files. Some may not exist.
    pub fn parts(&self) -> Vec<PathBuf> {
        let mut parts = match self.is_shared() {
            true => self.named_after_it(),
            false => FOLDERS.iter().map(|name| self.prefix.join(name)).collect(),
        };
        match self.kind {
            Kind::Venv => parts.push(self.marker.clone()),
            Kind::Conda => parts.extend(CONDA_PARTS.map(|name| self.prefix.join(name))),
            _ => {}
        }
        parts
    }

    /// Whether the prefix is a home folder or a project, whose `bin` and `share` hold much else.
    fn is_shared(&self) -> bool {
        let home = env::home_dir().and_then(|home| home.canonicalize().ok());
        let prefix = self.prefix.canonicalize().unwrap_or_else(|_| self.prefix.clone());
        home.is_some_and(|home| home.starts_with(&prefix))
            || prefix.ends_with(".local")
            || plainly_in(&prefix, ".git").is_some()
    }

    fn named_after_it(&self) -> Vec<PathBuf> {
        let stems =
            ["python", "libpython", "pip", "node", "npm", "npx", "cargo", "rust", "librust"];
        let inside = |folder: &str| {
            let folder = self.prefix.join(folder);
            names_in(&folder, &stems).into_iter().map(move |name| folder.join(name))
        };
        ["bin", "include", "lib", "lib64"].into_iter().flat_map(inside).collect()
    }

    /// The interpreter and the standard library of an installation, and the folders in those that
    /// hold the packages that were added to it.
    pub fn interpreter_alone(&self) -> (Vec<PathBuf>, Vec<PathBuf>) {
        let libraries = standard_libraries(&self.prefix);
        let packages = libraries.iter().map(|library| library.join("site-packages")).collect();
        if self.is_shared() {
            return (self.named_after_it(), packages);
        }
        let programs = names_in(&self.bin(), &["python", "pypy"]).into_iter();
        let folders = [
            "include",
            "lib",
            "lib64",
            "share/terminfo",
            "share/zoneinfo",
            "ssl/cacert.pem",
            "ssl/cert.pem",
        ];
        let parts = programs.map(|name| self.bin().join(name));
        (parts.chain(folders.map(|name| self.prefix.join(name))).collect(), packages)
    }

    pub fn has_standard_library(&self) -> bool {
        !standard_libraries(&self.prefix).is_empty()
    }

    /// The variable that activating it sets.
    pub fn variable(&self) -> Option<&'static str> {
        match self.kind {
            Kind::Venv => Some("VIRTUAL_ENV"),
            Kind::Conda => Some("CONDA_PREFIX"),
            _ => None,
        }
    }

    pub fn venv_settings(&self) -> VenvSettings {
        let mut settings = VenvSettings::default();
        let text = text_of(&self.marker).unwrap_or_default();
        for (key, value) in text.lines().filter_map(|line| line.split_once('=')) {
            match (&*key.trim().to_lowercase(), value.trim()) {
                ("home", home) if home.starts_with('/') => settings.home = Some(home.into()),
                ("include-system-site-packages", value) => {
                    settings.uses_base_packages = value.eq_ignore_ascii_case("true");
                }
                _ => {}
            }
        }
        settings
    }
}

/// Folders such as `lib/python3.12`.
fn standard_libraries(prefix: &Path) -> Vec<PathBuf> {
    let inside = |folder: &'static str| {
        let names = names_in(&prefix.join(folder), &["python", "pypy"]).into_iter();
        names.map(move |name| Path::new(folder).join(name))
    };
    let ways = ["lib", "lib64"].into_iter().flat_map(inside);
    let libraries = ways.filter(|way| plainly_in(prefix, way.join("os.py")).is_some());
    libraries.map(|way| prefix.join(way)).take(8).collect()
}
