//! Starts a task as its container image asks, by Docker's rules.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use seif_abi::file::{GID, UID};
use seif_image::Unpacked;

use super::files::{check_runnable, text_of};
use super::{Launch, mount_at};
use crate::{Label, Task, TaskError};

pub(crate) fn in_image(
    task: &Task,
    image: &Unpacked,
    stdio_label: &Label,
) -> Result<Launch, TaskError> {
    let own_cwd = Path::new("/").join(image.settings.working_dir.as_deref().unwrap_or_default());
    let mut launch = Launch::new(task.cwd.clone().unwrap_or(own_cwd));
    if task.cwd.is_none() && image.resolve(&launch.cwd).is_none() {
        launch.empty_folders.push(launch.cwd.clone());
    }
    for (key, value) in image.settings.env.iter().flatten().filter_map(|it| it.split_once('=')) {
        let bindings =
            launch.env.get(OsStr::new(key)).filter(|_| matches!(key, "NODE_PATH" | "PYTHONPATH"));
        let parts: Vec<_> =
            [OsStr::new(value)].into_iter().chain(bindings.map(|it| &**it)).collect();
        launch.env.insert(key.into(), parts.join(OsStr::new(":")));
    }
    launch.env.extend(task.env.clone());
    launch.args = command(task, image);
    launch.program = find(task, image, &launch, stdio_label)?;
    for (path, id, line) in [
        ("/etc/passwd", UID, format!("user:x:{UID}:{GID}:user:/tmp:/bin/sh\n")),
        ("/etc/group", GID, format!("user:x:{GID}:\n")),
    ] {
        let own = image.resolve(Path::new(path)).and_then(|it| text_of(&it)).unwrap_or_default();
        if !own.lines().any(|line| line.split(':').nth(2) == Some(&id.to_string())) {
            let lines = own.lines().flat_map(|line| [line, "\n"]).chain([&*line]);
            launch.files.push((path.into(), lines.collect::<String>().into_bytes().into()));
        }
    }
    Ok(launch)
}

/// The operator's words take the place of `Cmd`, and an entrypoint of theirs drops both of the image's.
fn command(task: &Task, image: &Unpacked) -> Vec<OsString> {
    let words = |list: &Option<Vec<String>>| list.iter().flatten().map(OsString::from).collect();
    let (mut start, rest): (Vec<_>, _) = match &task.entrypoint {
        Some(program) => (vec![program.clone()], Vec::new()),
        None => (words(&image.settings.entrypoint), words(&image.settings.cmd)),
    };
    if start == [""] {
        start.clear();
    }
    [start, if task.command.is_empty() { rest } else { task.command.clone() }].concat()
}

fn find(
    task: &Task,
    image: &Unpacked,
    launch: &Launch,
    stdio_label: &Label,
) -> Result<PathBuf, TaskError> {
    let name = launch.args.first().ok_or(TaskError::NoProgram)?;
    if name.as_bytes().contains(&b'/') {
        return Ok(launch.cwd.join(name));
    }
    let on_host = |path: &Path| {
        match mount_at(task, path) {
            // The image chooses the path, and must learn nothing of a secret or of the host by it.
            Some((mount, rest)) => {
                let source = mount.source.canonicalize().ok()?;
                let (folder, name) = (source.join(rest.parent()?), rest.file_name()?);
                let is_plain = folder.canonicalize().is_ok_and(|real| real == folder);
                let keeps = |label: &Label| label.secrecy().implies(mount.label.secrecy());
                let may_look = is_plain && keeps(&task.label) && keeps(stdio_label);
                Some(may_look && folder.join(name).symlink_metadata().is_ok_and(|it| !it.is_dir()))
            }
            None => Some(check_runnable(&image.resolve(path)?).is_ok()),
        }
    };
    let folders = env::split_paths(&launch.env[OsStr::new("PATH")]).take(256);
    let mut candidates = folders.map(|folder| launch.cwd.join(folder).join(name));
    candidates
        .find(|path| on_host(path) == Some(true))
        .ok_or_else(|| TaskError::NotInImage(name.into()))
}
