//! Gets the container images of a run into the cache, and keeps tasks from changing them there.

use std::collections::HashMap;
use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use seif_image::{Cause, Loader, Mode, Unpacked};
use seif_world::Sources;

use crate::prepare::join_all;
use crate::streams::default_stdio_label;
use crate::{Error, Image, ImageProgress, Label, Sandbox, TaskError};

/// The images of a run, each with the label of its files. Without [`Mode::Load`], some may be missing.
pub(crate) type Images<'a> = HashMap<&'a Image, (Unpacked, Label)>;

/// Unpacks an image into the cache. A name is looked up in its registry afresh, which a run does
/// only the first time.
pub fn pull(image: &Image, mut progress: impl FnMut(ImageProgress<'_>)) -> Result<(), Error> {
    let (cache, mode) = (cache()?, Mode::Refresh);
    Loader { cache, progress: &mut progress, may_run: &|_| true, mode }
        .load(image)
        .map_err(Box::new)?;
    Ok(())
}

fn cache() -> Result<PathBuf, Error> {
    let missing =
        || io::Error::other("there is no home folder for the cache of images; set XDG_CACHE_HOME");
    seif_image::default_cache().ok_or_else(|| Error::Machine(missing().into()))
}

pub(crate) fn load<'a>(
    sandbox: &'a Sandbox,
    sources: &Sources,
    mode: Mode,
    progress: &mut dyn FnMut(ImageProgress<'_>),
) -> Result<Images<'a>, Error> {
    let may_run = |path: &Path| {
        sources.trusted_route(path).is_ok_and(|it| sources.writer(&it.real).is_none())
    };
    let (mut images, stdio_label) = (HashMap::new(), default_stdio_label(sandbox));
    for task in &sandbox.tasks {
        let Some(image) = &task.image else { continue };
        let cache = cache()?;
        let holder = sources.owner(&sources.trusted_route(&cache)?.real);
        // An image that lies in a mount has that label. It says how the task starts, or why not.
        let route = image.path().map(|path| sources.trusted_route(path)).transpose()?;
        let places = route.iter().flat_map(|it| it.places());
        let label = join_all(places.filter_map(|it| sources.owner(it)).map(|it| &it.label))?;
        let keeps = |other: &Label| other.secrecy().implies(label.secrecy());
        let failed = |cause| Err(Error::Task { name: task.name.clone(), cause });
        if !keeps(&task.label) || !keeps(task.stdio_label.as_ref().unwrap_or(&stdio_label)) {
            return failed(TaskError::SecretImage(label));
        }
        if holder.is_some_and(|mount| !keeps(&mount.label)) {
            return failed(TaskError::ExposedCache(label));
        }
        if !images.contains_key(image) {
            match (Loader { cache, progress, may_run: &may_run, mode }).load(image) {
                Ok(unpacked) => drop(images.insert(image, (unpacked, label))),
                Err(error) if matches!(error.cause, Cause::NotCached) => {}
                Err(error) => return Err(Box::new(error).into()),
            }
        }
    }
    Ok(images)
}

/// A writable mount may hold the cache, as a home folder does, also in a run without images. The
/// cache is then made first, or a task could make it and choose what later runs find there.
pub(crate) fn protect_cache(sandbox: &Sandbox, sources: &mut Sources, mode: Mode) {
    let has_writer = sandbox.mounts().any(|mount| mount.writable);
    let Some(cache) = has_writer.then(seif_image::default_cache).flatten() else { return };
    let real = sources.route(&cache).real;
    if mode != Mode::Look && sources.writer(&real).is_some() {
        // Whatever is in the way is pinned below, so tasks cannot make it either.
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(real);
    }
    sources.protect_route(sources.route(&cache), "the cache of images");
}
