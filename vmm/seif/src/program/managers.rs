//! Works out which version a shim of pyenv or rustup would run, by reading their settings. A shim
//! is never run: on the host it could be a task's work, and in a task it lacks the home folder.

use std::cell::RefCell;
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use seif_world::Sources;
use toml::de::{DeTable, DeValue};

use super::files::{has_dot_dot, names_in, text_of};
use crate::Label;

const RUSTUP_PROXIES: [&str; 8] = [
    "cargo",
    "cargo-clippy",
    "cargo-fmt",
    "clippy-driver",
    "rust-analyzer",
    "rustc",
    "rustdoc",
    "rustfmt",
];

/// Managers with pyenv's layout: a word in the root's name, the variable, and the project's file.
const PYENV_FAMILY: [(&str, &str, &str); 3] = [
    ("rbenv", "RBENV_VERSION", ".ruby-version"),
    ("nodenv", "NODENV_VERSION", ".node-version"),
    ("", "PYENV_VERSION", ".python-version"),
];

/// The version manager behind a program.
pub(super) enum Manager {
    /// With its root, which holds `shims` and `versions`.
    Pyenv(PathBuf),
    Rustup,
    /// A folder of shims that Seif cannot see through.
    Unknown,
}

/// A version that a manager would use.
pub(super) struct Choice {
    pub prefix: PathBuf,
    /// The file that chose it, if a task can have written that file.
    pub suspect: Option<PathBuf>,
}

/// Reads the files that choose a version.
pub(super) struct Chooser<'a> {
    sources: &'a Sources,
    /// The label of the task when it starts to run. Its program must not depend on what a higher task wrote.
    label: &'a Label,
    /// The files that it has come across, and whether each could be used.
    pub files: RefCell<Vec<(PathBuf, bool)>>,
}

/// The text of a file that chooses a version, and its path if a task can have written it.
type Setting = (String, Option<PathBuf>);

impl Manager {
    pub fn of(program: &Path) -> Option<Self> {
        let (folder, name) = (program.parent()?, program.file_name()?);
        if folder.ends_with("shims") {
            let root = folder.parent().filter(|root| root.join("versions").is_dir());
            return Some(root.map_or(Self::Unknown, |root| Self::Pyenv(root.into())));
        }
        let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        let is_proxy = RUSTUP_PROXIES.iter().any(|proxy| name == *proxy)
            && identity(&folder.join("rustup")).is_some_and(|it| Some(it) == identity(program));
        is_proxy.then_some(Self::Rustup)
    }
}

impl<'a> Chooser<'a> {
    pub fn new(sources: &'a Sources, label: &'a Label) -> Self {
        Self { sources, label, files: RefCell::default() }
    }

    /// The versions that a manager would search, in order. The error says why the shim would fail.
    pub fn choose(
        &self,
        manager: &Manager,
        toolchain: Option<&OsStr>,
    ) -> Result<Vec<Choice>, String> {
        match manager {
            Manager::Pyenv(root) => self.pyenv(root),
            Manager::Rustup => self.rustup(toolchain).map(|choice| vec![choice]),
            Manager::Unknown => Ok(Vec::new()),
        }
    }

    fn setting(&self, path: &Path) -> Option<Setting> {
        path.symlink_metadata().ok()?;
        let route = self.sources.route(path);
        let above = self.sources.unreadable(&route, self.label);
        let obstacle = above.or_else(|| route.planted().map(|link| &link.at));
        let (is_usable, file) = (obstacle.is_none(), obstacle.unwrap_or(&route.real));
        self.files.borrow_mut().push((file.clone(), is_usable));
        let text = is_usable.then(|| text_of(&route.real))??;
        Some((text, self.sources.writer(&route.real).map(|_| path.into())))
    }

    fn pyenv(&self, root: &Path) -> Result<Vec<Choice>, String> {
        let root_name = root.file_name().unwrap_or_default().to_string_lossy();
        let family = PYENV_FAMILY.iter().find(|(word, ..)| root_name.contains(word));
        let (_, variable, file) = family.unwrap_or(&PYENV_FAMILY[2]);
        let global = self.setting(&root.join("version"));
        let by_variable = text_variable(variable).map(|names| (names.replace(':', "\n"), None));
        let by_folder = || folders_upward().iter().find_map(|it| self.setting(&it.join(file)));
        let (text, suspect) = by_variable.or_else(by_folder).or(global.clone()).unwrap_or_default();
        let store = root.join("versions");
        let default = global.filter(|(_, suspect)| suspect.is_none()).unwrap_or_default().0;
        let defaults: Vec<_> = versions(&default).filter_map(|it| installed(&store, it)).collect();
        let choice = |name| {
            let prefix = installed(&store, name).ok_or_else(|| not_installed(name, &store))?;
            Ok(Choice { suspect: suspect.clone().filter(|_| !defaults.contains(&prefix)), prefix })
        };
        let names = versions(&text).take_while(|&name| name != "system");
        let (found, missing): (Vec<_>, Vec<_>) = names.map(choice).partition(Result::is_ok);
        if found.is_empty() { missing } else { found }.into_iter().collect()
    }

    fn rustup(&self, argument: Option<&OsStr>) -> Result<Choice, String> {
        let home = env::var_os("RUSTUP_HOME").map(PathBuf::from);
        let home = home.or_else(|| Some(env::home_dir()?.join(".rustup"))).unwrap_or_default();
        let (settings, suspect) = self.setting(&home.join("settings.toml")).unwrap_or_default();
        let settings = DeTable::parse(&settings).ok();
        let stored =
            |keys: &[&str]| Some((toml_text(settings.as_ref()?.get_ref(), keys)?, suspect.clone()));
        let in_folder = |folder: &PathBuf| {
            stored(&["overrides", folder.to_str()?]).or_else(|| {
                let files = ["rust-toolchain", "rust-toolchain.toml"];
                let (text, suspect) = files.iter().find_map(|it| self.setting(&folder.join(it)))?;
                let name = match DeTable::parse(&text) {
                    Ok(table) => {
                        let key = |key| toml_text(table.get_ref(), &["toolchain", key]);
                        key("channel").or_else(|| key("path"))?
                    }
                    Err(_) => text.trim().into(),
                };
                Some((name, suspect))
            })
        };
        let typed = argument.map(|it| it.to_string_lossy().into());
        let typed = typed.or_else(|| text_variable("RUSTUP_TOOLCHAIN"));
        if let Some(path) = typed.as_ref().filter(|name| name.starts_with('/')) {
            return Ok(Choice { prefix: path.into(), suspect: None });
        }
        let (name, suspect) = (typed.map(|name| (name, None)))
            .or_else(|| folders_upward().iter().find_map(in_folder))
            .or_else(|| stored(&["default_toolchain"]))
            .ok_or("rustup has no default toolchain")?;
        let store = home.join("toolchains");
        let names = [name.clone(), format!("{name}-x86_64-unknown-linux-gnu")];
        let prefix = names.iter().find_map(|name| entry(&store, name));
        Ok(Choice { prefix: prefix.ok_or_else(|| not_installed(&name, &store))?, suspect })
    }
}

/// The folders in which managers keep interpreters of Python, by the user's own variables.
pub(super) fn python_stores(path: &[PathBuf]) -> Vec<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from);
    let in_home = |rest| env::home_dir().map(|home| home.join(rest));
    let shims = path.iter().filter(|folder| folder.ends_with("shims"));
    let stores = [
        variable("PYENV_ROOT").or_else(|| in_home(".pyenv")).map(|it| it.join("versions")),
        variable("UV_PYTHON_INSTALL_DIR"),
        variable("XDG_DATA_HOME")
            .or_else(|| in_home(".local/share"))
            .map(|it| it.join("uv/python")),
    ];
    stores.into_iter().flatten().chain(shims.map(|it| it.with_file_name("versions"))).collect()
}

fn text_variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn folders_upward() -> Vec<PathBuf> {
    env::current_dir().iter().flat_map(|here| here.ancestors()).map(PathBuf::from).collect()
}

/// The first word of each line that is no comment.
fn versions(text: &str) -> impl Iterator<Item = &str> {
    let words = text.lines().filter_map(|line| line.split_whitespace().next());
    words.filter(|word| !word.starts_with('#')).take(16)
}

fn entry(store: &Path, name: &str) -> Option<PathBuf> {
    let is_inside = name.starts_with(char::is_alphanumeric) && !has_dot_dot(Path::new(name));
    Some(store.join(name)).filter(|path| is_inside && path.is_dir())
}

/// The version of this name, or else the latest release that it is the start of.
fn installed(store: &Path, name: &str) -> Option<PathBuf> {
    let numbers = |full: &OsString| -> Option<Vec<u32>> {
        full.to_str()?.get(name.len() + 1..)?.split('.').map(|it| it.parse().ok()).collect()
    };
    let latest = || {
        let releases = names_in(store, &[&format!("{name}.")]).into_iter();
        releases.filter(|it| numbers(it).is_some()).max_by_key(numbers).map(|it| store.join(it))
    };
    entry(store, name).or_else(|| entry(store, name.strip_prefix("python-")?)).or_else(latest)
}

fn not_installed(name: &str, store: &Path) -> String {
    format!("it asks for the version {name:.64}, which is not in {}", store.display())
}

fn toml_text(table: &DeTable<'_>, keys: &[&str]) -> Option<String> {
    let (first, rest) = keys.split_first()?;
    match table.get(*first)?.get_ref() {
        DeValue::Table(inner) => toml_text(inner, rest),
        DeValue::String(text) if rest.is_empty() => Some(text.to_string()),
        _ => None,
    }
}
