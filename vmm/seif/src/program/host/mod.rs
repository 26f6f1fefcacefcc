//! Finds a program on the host as the user's shell would, and the environments that go with it.
//!
//! The task sees what was found, in its `PATH` and its name space. So apart from the search for
//! PROGRAM itself, nothing is looked up above the label that the task has when its code first runs.

mod activate;

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::{env, io, mem};

use seif_world::{Route, Shown, Sources, is_in_system};

use super::environment::Environment;
use super::files::{Interpreter, check_runnable, has_dot_dot, interpreter, is_program};
use super::managers::{Choice, Chooser, Manager};
use super::{Launch, SYSTEM_PATH, mount_at, mount_flag};
use crate::{Label, Task, TaskError};

/// How many scripts may lead to a binary, as on Linux.
const MAX_INTERPRETERS: usize = 4;
/// Programs whose arguments name other programs, and how many words of those are looked up.
const RUNNERS: [&str; 7] = ["bash", "dash", "env", "sh", "timeout", "xargs", "zsh"];
const MAX_WORDS: usize = 256;

/// Where a folder goes on the task's `PATH`: at its place on the host's, or before or after all that.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    First,
    Host(usize),
    Last,
}

/// What a search is for.
#[derive(Clone, Copy)]
enum Wanted<'a> {
    /// With an argument such as `+nightly`, which is dropped if rustup would take it.
    Program { toolchain: Option<&'a OsStr> },
    /// A program that it may start.
    Child,
}

struct Finder<'a> {
    task: &'a Task,
    /// The task's first label, and those of the files that it must load before it runs.
    label: Label,
    sources: &'a Sources,
    stdio_label: &'a Label,
    /// The folders of the host's `PATH`.
    host_path: Vec<PathBuf>,
    /// What to add to the task's.
    bins: Vec<(Rank, PathBuf)>,
    /// The real prefixes that are shown whole, and those of which only the interpreter is.
    whole: Vec<PathBuf>,
    bare: Vec<Environment>,
    /// Folders of shims on a `PATH` that the operator gave, each with a folder that it stands for.
    behind_shims: Vec<(PathBuf, PathBuf)>,
    launch: Launch,
}

pub(crate) fn on_host(
    task: &Task,
    sources: &Sources,
    stdio_label: &Label,
) -> Result<Launch, TaskError> {
    let folders = env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".into());
    let absolute = |folder: PathBuf| path::absolute(Path::new(".").join(folder)).ok();
    let mut finder = Finder {
        task,
        label: task.label.clone(),
        sources,
        stdio_label,
        host_path: env::split_paths(&folders).filter_map(absolute).collect(),
        bins: Vec::new(),
        whole: Vec::new(),
        bare: Vec::new(),
        behind_shims: Vec::new(),
        launch: Launch::new(task.cwd.clone().unwrap_or("/".into())),
    };
    finder.launch.args = task.command.clone();
    finder.add_program()?;
    let has_own_root = task.mounts.iter().any(|mount| mount.target == Path::new("/"));
    if task.system && !has_own_root {
        finder.add_environments_on_path();
        finder.note_bypassed();
    }
    Ok(finder.finish())
}

impl Finder<'_> {
    fn add_program(&mut self) -> Result<(), TaskError> {
        let typed = PathBuf::from(self.launch.args.first().ok_or(TaskError::NoProgram)?);
        let has_slash = typed.as_os_str().as_bytes().contains(&b'/');
        let from_cwd: PathBuf = self.launch.cwd.join(&typed).components().collect();
        if has_slash
            && mount_at(self.task, &from_cwd).is_some()
            && (typed.is_absolute() || !typed.exists())
        {
            return self.add_mounted_program(from_cwd);
        }
        let toolchain = self.launch.args.get(1).and_then(|it| it.as_bytes().strip_prefix(b"+"));
        let toolchain = toolchain.map(|name| OsStr::from_bytes(name).to_owned());
        let path = self.search(&typed, Wanted::Program { toolchain: toolchain.as_deref() })?;
        let route = self.sources.route(&path);
        // The folders that `..` leaves are none of the task's business.
        let direct = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        let direct = (has_dot_dot(&path) && route.planted().is_none()).then(direct).flatten();
        let path = direct.unwrap_or(path);
        self.rise_along(&path);
        self.add_with_interpreters(&path, true, true)?;
        // Python finds its environment by the name that it was started under.
        if self.bins.iter().any(|(_, bin)| Some(&**bin) == path.parent()) {
            self.launch.args[0] = path.clone().into();
        }
        self.launch.program = path;
        Ok(())
    }

    /// The guest follows this path itself. The host only looks for an environment around it.
    fn add_mounted_program(&mut self, path: PathBuf) -> Result<(), TaskError> {
        let on_host = mount_at(self.task, &path).map(|(mount, rest)| {
            self.rise_to(&mount.label);
            self.sources.route(&mount.source).real.join(rest).components().collect::<PathBuf>()
        });
        // A mount may be a whole root file system, whose `/usr` is no environment.
        let is_plain = !path.parent().is_some_and(is_on_system_path) && !has_dot_dot(&path);
        if let Some(on_host) = on_host.filter(|it| is_plain && self.may_look(it)) {
            self.add_with_interpreters(&on_host, false, false)?;
            let own = self.bins.iter_mut().find(|(_, bin)| Some(&**bin) == on_host.parent());
            if let Some(((_, bin), seen)) = own.zip(path.parent()) {
                *bin = seen.into();
                self.launch.args[0] = path.clone().into();
            }
        }
        self.launch.program = path;
        Ok(())
    }

    /// Like a shell, takes the first match that can run, and reports one that cannot only for want
    /// of it.
    fn search(&mut self, typed: &Path, wanted: Wanted<'_>) -> Result<PathBuf, TaskError> {
        let has_slash = typed.as_os_str().as_bytes().contains(&b'/');
        let own = path::absolute(typed).ok().filter(|_| has_slash).map(|path| (Rank::First, path));
        let name = typed.file_name().unwrap_or_default();
        let folders = self.host_path.iter().enumerate().filter(|_| !typed.as_os_str().is_empty());
        let on_path = folders.map(|(index, folder)| (Rank::Host(index), folder.join(name)));
        let candidates: Vec<_> = own.into_iter().chain(on_path).collect();
        let (mut failure, mut opaque) = (io::Error::from(io::ErrorKind::NotFound), None);
        for (rank, candidate) in candidates {
            if matches!(wanted, Wanted::Child) && !self.may_look(&candidate) {
                self.tell_of_secret(candidate.parent().unwrap_or(&candidate));
                continue;
            }
            match (check_runnable(&candidate), Manager::of(&candidate)) {
                (Err(error), _) if rank == Rank::First => return Err(not_runnable(typed, error)),
                (Err(error), _) if candidate.is_file() => failure = error,
                (Err(_), _) => {}
                (Ok(()), Some(Manager::Unknown)) if rank != Rank::First => {
                    opaque.get_or_insert(candidate);
                }
                (Ok(()), None | Some(Manager::Unknown)) => {
                    self.tell_of_shim(opaque.as_deref(), &candidate);
                    return Ok(candidate);
                }
                (Ok(()), Some(manager)) => {
                    if let Some(found) = self.see_through(&candidate, &manager, wanted, rank)? {
                        self.tell_of_shim(opaque.as_deref(), &found);
                        return Ok(found);
                    }
                }
            }
        }
        let shim = opaque.ok_or_else(|| not_runnable(typed, failure))?;
        self.tell_of_shim(Some(&shim), &shim);
        Ok(shim)
    }

    /// That a path leads into such a mount depends on nothing in it.
    fn tell_of_secret(&mut self, path: &Path) {
        self.say(format!(
            "{} leads into a mount above the task's first label, so no program is taken from there; \
             to use it, pass that label as --label",
            path.display()
        ));
    }

    fn tell_of_shim(&mut self, shim: Option<&Path>, found: &Path) {
        let Some(shim) = shim else { return };
        let text = format!(
            "{} is a shim that Seif cannot see through, so {} runs {}; give the path of the real \
             program, as your version manager's `which` prints it, and --mount its folder",
            shim.display(),
            found.display(),
            if shim == found { "without your home folder" } else { "in its place" },
        );
        self.notice(shim, text);
    }

    /// The program that a shim would run, whose environment is then added. With none, the search of
    /// `PATH` goes on, as it does in pyenv.
    fn see_through(
        &mut self,
        shim: &Path,
        manager: &Manager,
        wanted: Wanted<'_>,
        rank: Rank,
    ) -> Result<Option<PathBuf>, TaskError> {
        let toolchain = match (wanted, manager) {
            (Wanted::Program { toolchain }, Manager::Rustup) => toolchain,
            _ => None,
        };
        let failed = |reason| TaskError::Shim { shim: shim.into(), reason };
        let choices = self.choose(manager, toolchain).map_err(failed)?;
        let name = shim.file_name().unwrap_or_default();
        let programs = choices.iter().map(|choice| choice.prefix.join("bin").join(name));
        let is_program = matches!(wanted, Wanted::Program { .. });
        let mut programs = programs.filter(|program| is_program || self.may_look(program));
        let found = programs.find(|program| check_runnable(program).is_ok());
        match (&found, manager, choices.first()) {
            (Some(found), ..) => {
                self.rise_along(found);
                toolchain.inspect(|_| drop(self.launch.args.remove(1)));
                choices.iter().try_for_each(|it| self.add_choice(it, rank).map_err(failed))?
            }
            (None, Manager::Rustup, Some(choice)) => {
                return Err(failed(format!("{} does not have it", choice.prefix.display())));
            }
            _ => {}
        }
        Ok(found)
    }

    /// The versions that a manager would search. The error says why the shim would fail.
    fn choose(
        &mut self,
        manager: &Manager,
        toolchain: Option<&OsStr>,
    ) -> Result<Vec<Choice>, String> {
        let chooser = Chooser::new(self.sources, &self.label);
        let choices = chooser.choose(manager, toolchain);
        let mut may_tell = true;
        for (file, is_used) in chooser.files.into_inner() {
            may_tell &= !is_used || self.may_tell(&file);
            if !is_used {
                let text = format!(
                    "{} does not choose the version, as it is above the task's first label or behind \
                     a link that a task may have made; pass --label, or give the program's path",
                    file.display()
                );
                self.notice(&file, text);
            }
        }
        choices
            .map_err(|reason| if may_tell { reason } else { "its version is not installed".into() })
    }

    /// Shows a program, what its `#!` lines lead to, and the environments of all those. Unless it
    /// `is_shown`, the task reaches the program itself through a mount.
    fn add_with_interpreters(
        &mut self,
        program: &Path,
        mut is_trusted: bool,
        is_shown: bool,
    ) -> Result<(), TaskError> {
        let (mut path, mut is_loaded) = (program.to_owned(), is_shown);
        for depth in 0..=MAX_INTERPRETERS {
            let route = self.sources.route(&path);
            // Whether the loader finds it shows in the exit status.
            if is_loaded && self.sources.is_readable(&route, self.stdio_label) {
                self.rise_along(&path);
            }
            if depth > 0 && !self.may_look(&path) {
                self.tell_of_secret(&path);
                break;
            }
            if depth > 0 && !is_program(&route.real) {
                break;
            }
            let rank = if depth == 0 { Rank::First } else { Rank::Last };
            let is_in_environment = self.add_environment_around(&path, &route, is_trusted, rank);
            if (is_shown || is_in_environment) && (depth == 0 || !self.is_withheld()) {
                self.refuse_planted(&route)?;
            }
            if is_shown || depth > 0 {
                self.launch.shown.push(Shown { path: path.clone(), is_trusted });
            }
            is_trusted &= route.planted().is_none() && self.sources.writer(&route.real).is_none();
            let next = interpreter(&route.real);
            is_loaded &= route.planted().is_none() && matches!(next, Some(Interpreter::At(_)));
            path = match next {
                Some(Interpreter::At(next) | Interpreter::ThroughEnv(next)) => next,
                Some(Interpreter::Named(name)) => match self.add_named(&name, is_trusted)? {
                    Some(next) => next,
                    None => break,
                },
                None => break,
            };
        }
        Ok(())
    }

    /// Puts on the task's `PATH` what the user's shell would run by this name. A name that a task
    /// may have chosen leads to an environment at most, and not to some private program.
    fn add_named(&mut self, name: &OsStr, is_trusted: bool) -> Result<Option<PathBuf>, TaskError> {
        let first = self.bins.iter().filter(|(rank, _)| *rank == Rank::First);
        if first.into_iter().any(|(_, bin)| bin.join(name).symlink_metadata().is_ok()) {
            return Ok(None);
        }
        let found = match self.search(Path::new(name), Wanted::Child) {
            Err(error @ TaskError::Shim { .. }) if !self.is_withheld() => return Err(error),
            Err(_) => return Ok(None),
            Ok(found) => found,
        };
        let Some(folder) = found.parent().filter(|it| !is_on_system_path(it)) else {
            return Ok(None);
        };
        if self.add_environment_around(&found, &self.sources.route(&found), true, Rank::Last) {
            return Ok(Some(found));
        }
        if is_trusted {
            self.add_bin(folder, Rank::Last);
        }
        Ok(is_trusted.then_some(found))
    }

    /// Fails if a task may have made a link lead to a program that the task does not see.
    fn refuse_planted(&self, route: &Route) -> Result<(), TaskError> {
        let Some(link) = route.links.iter().rfind(|link| link.is_planted) else { return Ok(()) };
        let real = &route.real;
        let is_seen = is_in_system(real)
            || self.sources.is_in(real, &self.task.mounts)
            || self
                .whole
                .iter()
                .chain(self.bare.iter().map(|it| &it.prefix))
                .any(|it| real.starts_with(it));
        // If the link is a secret, the guest finds that it leads nowhere, under its label.
        if is_seen || !self.sources.is_readable(route, self.stdio_label) {
            return Ok(());
        }
        let around = link.onward.parent().and_then(Environment::of_bin);
        let needed = around.map_or_else(|| link.onward.clone(), |it| it.prefix);
        Err(TaskError::Planted {
            link: link.at.clone(),
            real: real.clone(),
            flag: mount_flag(&needed),
        })
    }

    /// Adds the environments that the user has activated, and those that a shell is asked to use.
    /// If the operator set the task's `PATH`, it adds all that are on that.
    fn add_environments_on_path(&mut self) {
        let given = self.task.env.get(OsStr::new("PATH"));
        let folders = match given {
            Some(folders) => env::split_paths(folders).filter(|it| it.is_absolute()).collect(),
            None => self.host_path[..self.system_rank()].to_vec(),
        };
        for (index, folder) in folders.iter().enumerate().filter(|(_, it)| !is_on_system_path(it)) {
            // Every search of the task's `PATH` would raise it, if it could not read the folder.
            if !self.may_look(folder) {
                continue;
            }
            match Environment::of_bin(folder) {
                Some(found) if given.is_some() || found.is_activated_by_path() => {
                    self.add_environment(&found, true, Rank::Host(index));
                }
                None if given.is_some() => self.add_behind_shims(folder),
                _ => {}
            }
        }
        let name = self.launch.program.file_name().unwrap_or_default();
        if given.is_none()
            && folders.iter().any(|it| !is_on_system_path(it))
            && RUNNERS.iter().any(|it| name == *it)
        {
            let mut words = words(&self.launch.args[1..]);
            words.retain(|word| {
                let mut paths =
                    folders.iter().filter(|it| !is_on_system_path(it)).map(|it| it.join(word));
                paths.any(|path| !self.may_look(&path) || path.is_file())
            });
            for word in words {
                if let Err(error) = self.add_named(&word, false) {
                    self.say(error.to_string());
                }
            }
        }
    }

    /// A child process may look for any program, and is then given another than the shell would run.
    fn note_bypassed(&mut self) {
        let is_left_out = |folder: &&PathBuf| {
            !is_on_system_path(folder) && !self.bins.iter().any(|(_, bin)| bin == *folder)
        };
        let mut bypassed = Vec::new();
        let folders = self.host_path[..self.system_rank()].iter().filter(is_left_out);
        for folder in folders.filter(|folder| self.may_look(folder)) {
            let manager = Manager::of(&folder.join("cargo"));
            let chooser = Chooser::new(self.sources, &self.label);
            let choices =
                manager.iter().flat_map(|it| chooser.choose(it, None).unwrap_or_default());
            let bins: Vec<_> = choices.map(|choice| choice.prefix.join("bin")).collect();
            bypassed.extend(bins.iter().filter(is_left_out).cloned());
            if matches!(manager, None | Some(Manager::Unknown)) {
                bypassed.push(folder.clone());
            }
        }
        if !self.task.env.contains_key(OsStr::new("PATH")) && !self.is_withheld() {
            self.launch.bypassed = bypassed;
        }
    }

    /// For a folder of the `PATH` that the operator gave, which may hold shims or rustup's proxies.
    fn add_behind_shims(&mut self, folder: &Path) {
        let Some(manager) = Manager::of(&folder.join("cargo")) else { return };
        for choice in self.choose(&manager, None).unwrap_or_default() {
            match self.add_choice(&choice, Rank::Last) {
                Ok(()) => self.behind_shims.push((folder.into(), choice.prefix.join("bin"))),
                Err(reason) => self.notice(folder, format!("{}: {reason}", folder.display())),
            }
        }
    }

    /// The index on the host's `PATH` of the first folder with the system's programs.
    fn system_rank(&self) -> usize {
        let is_main =
            |folder: &PathBuf| folder == Path::new("/usr/bin") || folder == Path::new("/bin");
        self.host_path.iter().position(is_main).unwrap_or(self.host_path.len())
    }

    /// `rank` holds unless the folder is on the host's `PATH`.
    fn add_bin(&mut self, bin: &Path, rank: Rank) {
        let rank = self.host_path.iter().position(|it| it == bin).map_or(rank, Rank::Host);
        if !self.bins.iter().any(|(_, known)| known == bin) {
            self.bins.push((rank, bin.into()));
        }
    }

    /// Whether what was learned from a host path may be told at the stdio label.
    fn may_tell(&self, about: &Path) -> bool {
        let owner = self.sources.owner(about);
        owner.is_none_or(|mount| self.stdio_label.secrecy().implies(mount.label.secrecy()))
    }

    /// Whether the task may read all that decides where a host path leads.
    fn may_look(&self, path: &Path) -> bool {
        self.sources.is_readable(&self.sources.route(path), &self.label)
    }

    /// Notes that the task cannot run without following this host path.
    fn rise_along(&mut self, path: &Path) {
        let (sources, route) = (self.sources, self.sources.route(path));
        route.places().filter_map(|it| sources.owner(it)).for_each(|it| self.rise_to(&it.label));
    }

    /// If the join is too large, the task cannot rise either.
    fn rise_to(&mut self, label: &Label) {
        if let Ok(joined) = self.label.join(label) {
            self.label = joined;
        }
    }

    /// Whether what is found from here on may depend on what the user is not to be told.
    fn is_withheld(&self) -> bool {
        !self.stdio_label.secrecy().implies(self.label.secrecy())
    }

    fn notice(&mut self, about: &Path, text: String) {
        if self.may_tell(about) {
            self.say(text);
        }
    }

    fn say(&mut self, text: String) {
        if !self.is_withheld() && !self.launch.notices.contains(&text) {
            self.launch.notices.push(text);
        }
    }

    fn finish(mut self) -> Launch {
        self.hide_packages();
        let mut shown = mem::take(&mut self.launch.shown);
        shown.retain(|it| self.may_look(&it.path));
        self.launch.shown = shown;
        self.bins.sort_by_key(|(rank, _)| *rank);
        let system = Rank::Host(self.system_rank());
        let (before, after) =
            self.bins.split_at(self.bins.partition_point(|(rank, _)| *rank < system));
        let folders = |bins: &'_ [(Rank, PathBuf)]| {
            bins.iter().map(|(_, bin)| bin.clone()).collect::<Vec<_>>()
        };
        let path = match self.task.env.get(OsStr::new("PATH")) {
            None => {
                [folders(before), env::split_paths(SYSTEM_PATH).collect(), folders(after)].concat()
            }
            Some(given) => {
                let with_versions = |folder: PathBuf| {
                    let behind = self.behind_shims.iter().filter(|(shims, _)| *shims == folder);
                    behind.map(|(_, bin)| bin.clone()).chain([folder.clone()]).collect::<Vec<_>>()
                };
                env::split_paths(given).flat_map(with_versions).collect()
            }
        };
        // A folder with a colon in its name cannot be on `PATH`.
        let mut seen = HashSet::new();
        let path =
            path.iter().filter(|it| !it.as_os_str().as_bytes().contains(&b':') && seen.insert(*it));
        self.launch.env.extend(self.task.env.clone());
        self.launch.env.insert("PATH".into(), env::join_paths(path).unwrap_or_default());
        self.launch
    }
}

fn not_runnable(typed: &Path, error: io::Error) -> TaskError {
    match error.kind() {
        io::ErrorKind::NotFound => TaskError::NotFound(typed.into()),
        _ => TaskError::NotExecutable { program: typed.into(), error },
    }
}

fn is_on_system_path(folder: &Path) -> bool {
    SYSTEM_PATH.split(':').any(|system| folder == Path::new(system))
}

/// The first different words of a command line that could be the names of programs.
fn words(args: &[OsString]) -> Vec<OsString> {
    let is_gap = |byte: &u8| byte.is_ascii_whitespace() || b";&|()`'\"".contains(byte);
    let all = args.iter().flat_map(|arg| arg.as_bytes().split(is_gap));
    let names = all
        .filter(|word| word.first().is_some_and(u8::is_ascii_alphabetic) && !word.contains(&b'/'));
    let mut words: Vec<OsString> =
        names.take(MAX_WORDS).map(|it| OsStr::from_bytes(it).into()).collect();
    words.sort();
    words.dedup();
    words
}
