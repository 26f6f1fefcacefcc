//! What to tell the user, after a run, of host files that a task looked for and could not see.
//!
//! The paths come from look-ups made while the task's label flowed to its stdio label. Nothing is
//! told of a path in a mount that is above that label.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FileType;
use seif_world::{FIRST_ON_PATH, Misses, Sources, is_credentials, is_in_system};

use crate::program::{mount_flag, shell_word};
use crate::{Label, Mount, Task};

/// The most hints of each kind for one task.
const MAX_HINTS: usize = 3;
/// No hint suggests showing a task these, whatever it asks for.
const PRIVATE_FOLDERS: [&str; 7] =
    [".aws", ".azure", ".docker", ".gnupg", ".kube", ".ssh", "gcloud"];

/// For one first task and its descendants.
#[derive(Debug)]
pub(crate) struct Hints {
    /// Where the task saw nothing of the host.
    pub hidden: Arc<Misses>,
    /// Where it began a search of `PATH`.
    pub searched: Arc<Misses>,
    sources: Arc<Sources>,
    stdio_label: Label,
    mounts: Vec<Mount>,
    /// The task's first working directory, and the user's own.
    cwd: (PathBuf, Option<PathBuf>),
    home: Option<PathBuf>,
    /// The folders with programs that the user's shell would find first, and the task lacks.
    bypassed: Vec<PathBuf>,
}

impl Hints {
    pub fn new(
        task: &Task,
        stdio_label: &Label,
        sources: &Arc<Sources>,
        cwd: &Path,
        bypassed: Vec<PathBuf>,
    ) -> Self {
        Self {
            hidden: Misses::new(stdio_label.clone()).into(),
            searched: Misses::new(stdio_label.clone()).into(),
            sources: sources.clone(),
            stdio_label: stdio_label.clone(),
            mounts: task.mounts.clone(),
            cwd: (cwd.into(), env::current_dir().ok()),
            home: env::var_os("HOME").map(PathBuf::from),
            bypassed,
        }
    }

    /// Hidden files are named only if the task `has_failed`: programs look for many that they can
    /// do without. Another program than the user meant may well succeed.
    pub fn lines(&self, has_failed: bool) -> Vec<String> {
        let (searched, hidden) = (self.searched.take(), self.hidden.take());
        let programs = searched.iter().filter_map(|path| self.other_program(path));
        let files = hidden.iter().filter(|_| has_failed).filter_map(|path| self.hidden_file(path));
        programs.take(MAX_HINTS).chain(files.take(MAX_HINTS)).collect()
    }

    fn other_program(&self, path: &Path) -> Option<String> {
        let name = path.file_name().filter(|_| path.parent() == Some(Path::new(FIRST_ON_PATH)))?;
        let found =
            self.bypassed.iter().map(|bin| bin.join(name)).find(|it| self.look(it).is_some())?;
        Some(format!(
            "the task looked for {} on its own PATH, where your shell would run {}; to use that, pass \
             -e PATH, and {} unless it is in an environment",
            name.display(),
            found.display(),
            mount_flag(found.parent()?),
        ))
    }

    fn hidden_file(&self, path: &Path) -> Option<String> {
        // The user may have typed it, and meant it to start from their own working directory.
        let relative = path.strip_prefix(&self.cwd.0).ok().filter(|_| !path.starts_with("/etc"));
        let relative = relative.zip(self.cwd.1.as_ref());
        let (typed, real) = match self.look(path) {
            Some(real) => (path, real),
            None => {
                relative.and_then(|(typed, here)| Some((typed, self.look(&here.join(typed))?)))?
            }
        };
        let is_broad = real.is_dir() && real.iter().count() <= 2
            || self.home.as_ref().is_some_and(|home| home.starts_with(&real));
        let is_private =
            |name| is_credentials(name) || PRIVATE_FOLDERS.iter().any(|it| name == *it);
        if is_broad || is_in_system(path) || real.iter().chain(typed).any(is_private) {
            return None;
        }
        let mut spec = typed.display().to_string();
        if typed != path {
            spec += &format!(":{}", path.display());
        }
        // A second mount of the same files needs their label.
        let owner = self.sources.owner(&real);
        spec.extend(
            owner.filter(|it| it.label != Label::public()).map(|it| format!(":ro:{}", it.label)),
        );
        let kind = if real.is_dir() { "folder" } else { "file" };
        let whereabouts = match self.seen_at(&real) {
            Some(place) => format!("that the task sees only as {}", place.display()),
            None => "that the task looked for and cannot see".into(),
        };
        let (typed, spec) = (typed.display(), shell_word(&spec));
        Some(format!(
            "{typed} is a host {kind} {whereabouts}; if it needs that, pass --mount {spec}"
        ))
    }

    /// The real path of an ordinary host file or folder, if its being there may be told.
    fn look(&self, path: &Path) -> Option<PathBuf> {
        let route = self.sources.route(path);
        let is_kernels =
            |real: &PathBuf| ["/dev", "/proc", "/sys"].iter().any(|it| real.starts_with(it));
        let mode = route.stat().ok()?.st_mode;
        // A file in `/etc` that not every user may read is a key or the like.
        let is_open = mode & 0o4 != 0 || !route.real.starts_with("/etc");
        let is_ordinary =
            matches!(FileType::from_raw_mode(mode), FileType::RegularFile | FileType::Directory);
        let is_told = self.sources.is_readable(&route, &self.stdio_label)
            && !route.places().any(is_kernels)
            && route.planted().is_none();
        (is_open && is_ordinary && is_told).then_some(route.real)
    }

    /// Where one of the task's mounts has a host file.
    fn seen_at(&self, real: &Path) -> Option<PathBuf> {
        let places = self.mounts.iter().filter_map(|mount| {
            let way = real.strip_prefix(self.sources.real_source(mount)?).ok()?;
            Some((way.iter().count(), mount.target.join(way).components().collect()))
        });
        places.min().map(|(_, place)| place)
    }
}
