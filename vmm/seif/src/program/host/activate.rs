//! Shows a task an environment.
//!
//! If tasks can write to an environment, its files decide nothing about what else is shown. They
//! can only pick from what the user's own settings offer anyway: the interpreters that pyenv and uv
//! keep and those on `PATH`, each without the packages that were added to it.

use std::path::{Path, PathBuf};

use seif_world::{Route, Shown, is_in_system};

use super::{Finder, Rank};
use crate::program::environment::{Environment, Kind};
use crate::program::files::has_dot_dot;
use crate::program::managers::{Choice, python_stores};
use crate::program::mount_flag;

impl Finder<'_> {
    /// Adds the first environment that a program's route goes through, and says if there is one.
    pub(super) fn add_environment_around(
        &mut self,
        program: &Path,
        route: &Route,
        mut is_trusted: bool,
        mut rank: Rank,
    ) -> bool {
        let onward = route.links.iter().map(|link| (&*link.onward, link.is_planted));
        for (path, follows_planted) in [(program, false)].into_iter().chain(onward) {
            is_trusted &= !follows_planted;
            // The name of the folder may be `..`, or that of a link to a `bin`.
            let real_folder =
                || Some(self.sources.route(path.parent()?)).filter(|it| it.planted().is_none());
            let plain = path.parent().filter(|it| !has_dot_dot(it)).and_then(Environment::of_bin);
            let is_plain = route.links.is_empty() || is_in_system(path);
            let found =
                plain.or_else(|| Environment::of_bin(&(!is_plain).then(real_folder)??.real));
            if let Some(found) = found {
                self.add_environment(&found, is_trusted, rank);
                return true;
            }
            rank = Rank::Last;
        }
        false
    }

    /// Unless the way to it `is_trusted`, it is shown only as far as the task's mounts show it.
    pub(super) fn add_environment(&mut self, found: &Environment, is_trusted: bool, rank: Rank) {
        if !self.may_look(&found.bin()) {
            return;
        }
        let route = self.sources.route(&found.prefix);
        let is_known = |prefix: &PathBuf| *prefix == route.real;
        if self.bare.iter().map(|it| &it.prefix).any(is_known) && self.is_chosen_bare(found) {
            return;
        }
        let is_intact = route.planted().is_none() && !self.is_writable(&found.marker);
        let is_on_path = self.host_path.contains(&found.bin());
        let is_trusted = (is_trusted || is_on_path) && is_intact;
        let is_mounted = self.sources.is_in(&route.real, &self.task.mounts);
        if !(is_trusted || is_mounted || is_in_system(&route.real)) {
            let text = format!(
                "the environment {} is not shown, since a task may have chosen or changed it; \
                 if you trust it, pass {}",
                found.prefix.display(),
                mount_flag(&found.prefix)
            );
            return self.notice(route.planted().map_or(&route.real, |link| &link.at), text);
        }
        self.add_bin(&found.bin(), rank);
        if let Some(variable) = found.variable().filter(|_| is_on_path || rank != Rank::Last) {
            self.launch.env.entry(variable.into()).or_insert_with(|| found.prefix.clone().into());
        }
        if self.whole.iter().any(is_known) {
            return;
        }
        self.whole.push(route.real.clone());
        self.show_parts(found, found.parts(), is_trusted);
        if found.kind == Kind::Venv {
            self.add_base(found, is_intact && !self.is_writable(&found.bin()));
        }
    }

    /// Whether `add_choice` has put it on `PATH` without its packages.
    fn is_chosen_bare(&self, found: &Environment) -> bool {
        self.bins.iter().any(|(_, bin)| *bin == found.bin())
    }

    fn is_writable(&self, path: &Path) -> bool {
        let route = self.sources.route(path);
        route.planted().is_some() || self.sources.writer(&route.real).is_some()
    }

    /// A part that is a symlink is followed only within the environment: `lib` could lead anywhere.
    fn show_parts(&mut self, of: &Environment, parts: Vec<PathBuf>, is_trusted: bool) {
        let prefix = self.sources.route(&of.prefix).real;
        for path in parts.into_iter().filter(|path| path.symlink_metadata().is_ok()) {
            let real = self.sources.route(&path).real;
            let is_inside = real.starts_with(&prefix) && real != prefix;
            self.launch.shown.push(Shown { path, is_trusted: is_trusted && is_inside });
        }
    }

    /// Adds a version that a manager chose. The error says why it is refused.
    pub(super) fn add_choice(&mut self, choice: &Choice, rank: Rank) -> Result<(), String> {
        let found = Environment::installed_at(&choice.prefix);
        let is_mounted =
            self.sources.is_in(&self.sources.route(&found.prefix).real, &self.task.mounts);
        let Some(file) = choice.suspect.as_ref().filter(|_| !is_mounted) else {
            self.add_environment(&found, true, rank);
            return Ok(());
        };
        let (flag, is_link) = (mount_flag(&found.prefix), found.prefix.is_symlink());
        let why = format!(
            "tasks can write to {}, which chooses {}",
            file.display(),
            found.prefix.display()
        );
        match found.kind {
            Kind::Rust if !is_link => self.add_environment(&found, true, rank),
            Kind::Python if !is_link => {
                self.add_interpreter(&found);
                self.add_bin(&found.bin(), rank);
                self.notice(
                    file,
                    format!("{why}, so its packages are hidden; to show them pass {flag}"),
                );
            }
            _ => return Err(format!("{why}; if you trust that, pass {flag}")),
        }
        Ok(())
    }

    /// Adds the installation that a virtual environment has its interpreter and standard library from.
    fn add_base(&mut self, venv: &Environment, is_intact: bool) {
        let settings = venv.venv_settings();
        let link = self.sources.route(&venv.bin().join("python"));
        let is_intact =
            is_intact && link.planted().is_none() && self.sources.is_readable(&link, &self.label);
        let is_outside = |path: &&Path| !path.starts_with(&venv.prefix);
        let linked =
            link.links.iter().map(|link| &*link.onward).find(is_outside).map(PathBuf::from);
        let named =
            settings.home.iter().flat_map(|home| ["python3", "python"].map(|it| home.join(it)));
        let named = named.into_iter().find(|path| !self.may_look(path) || path.exists());
        for interpreter in linked.into_iter().chain(named) {
            if !self.may_look(&interpreter) {
                self.tell_of_secret(&interpreter);
                continue;
            }
            let route = self.sources.route(&interpreter);
            let name = route.real.file_name().unwrap_or_default().to_string_lossy();
            let is_python = name.starts_with("python") || name.starts_with("pypy");
            let base = route.real.parent().filter(|_| is_python).and_then(Environment::of_bin);
            let Some(base) = base.filter(Environment::has_standard_library) else { continue };
            let (flag, about) = (mount_flag(&base.prefix), self.sources.route(&venv.marker).real);
            let is_mounted = self.sources.is_in(&base.prefix, &self.task.mounts);
            let offer = (!is_intact).then(|| self.offered(&base)).flatten();
            if !(is_intact || is_mounted || offer.is_some()) {
                let text = format!(
                    "tasks can write to {}, so the interpreter that it names is not shown; \
                     if you trust it, pass {flag}",
                    venv.prefix.display()
                );
                self.notice(&about, text);
                continue;
            }
            match settings.uses_base_packages {
                true if is_intact || is_mounted => {
                    self.add_environment(&base, is_intact, Rank::Last)
                }
                true => {
                    let text = format!(
                        "tasks can write to {}, so the packages that it takes from {} are hidden; \
                         to show them pass {flag}",
                        venv.prefix.display(),
                        base.prefix.display()
                    );
                    self.notice(&about, text);
                }
                false => {}
            }
            self.add_interpreter(&base);
            // The way there may have links of its own, such as uv's for each minor version.
            let is_direct =
                offer.is_some_and(|it| interpreter.starts_with(it) && !has_dot_dot(&interpreter));
            self.launch.shown.push(Shown { path: interpreter, is_trusted: is_intact || is_direct });
        }
    }

    /// The store, or the prefix on `PATH`, through which the user's own settings offer an installation.
    fn offered(&self, base: &Environment) -> Option<PathBuf> {
        let real = |path: &Path| self.sources.trusted_route(path).ok().map(|route| route.real);
        let mut stores = python_stores(&self.host_path).into_iter();
        let prefixes =
            self.host_path.iter().filter(|it| it.ends_with("bin")).filter_map(|it| it.parent());
        let on_path =
            || prefixes.map(PathBuf::from).find(|it| real(it).as_ref() == Some(&base.prefix));
        stores.find(|store| real(store).as_deref() == base.prefix.parent()).or_else(on_path)
    }

    fn add_interpreter(&mut self, base: &Environment) {
        let prefix = self.sources.route(&base.prefix).real;
        if !self.whole.contains(&prefix) && !self.bare.iter().any(|known| known.prefix == prefix) {
            self.show_parts(base, base.interpreter_alone().0, !self.is_writable(&base.marker));
            self.bare.push(Environment { prefix, ..base.clone() });
        }
    }

    pub(super) fn hide_packages(&mut self) {
        for base in self.bare.iter().filter(|base| !self.whole.contains(&base.prefix)) {
            let routes = base.interpreter_alone().1.into_iter().map(|it| self.sources.route(&it));
            let readable = routes.filter(|it| self.sources.is_readable(it, &self.label));
            self.launch.empty_folders.extend(readable.map(|it| it.real));
        }
    }
}
