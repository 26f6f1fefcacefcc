//! Gets the container images of a run into the cache, and keeps tasks from changing them there.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use seif_image::{Cause, Loader, Mode, Unpacked};
use seif_world::Sources;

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
    let mut images = HashMap::new();
    for task in &sandbox.tasks {
        let Some(image) = &task.image else { continue };
        let cache = cache()?;
        sources.trusted_route(&cache)?;
        // An image that lies in a mount has that label, and the task starts as the image says.
        let real =
            image.path().map(|path| sources.trusted_route(path)).transpose()?.map(|it| it.real);
        let label = real
            .and_then(|it| sources.owner(&it))
            .map_or_else(Label::bottom, |it| it.label.clone());
        if !task.label.secrecy().implies(label.secrecy()) {
            return Err(Error::Task {
                name: task.name.clone(),
                cause: TaskError::SecretImage(label),
            });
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

/// A writable mount may hold the cache, as a home folder does, also in a run without images.
pub(crate) fn protect_cache(sandbox: &Sandbox, sources: &mut Sources) -> Result<(), Error> {
    let cache =
        sandbox.mounts().any(|mount| mount.writable).then(seif_image::default_cache).flatten();
    cache
        .filter(|it| it.exists())
        .map_or(Ok(()), |it| Ok(sources.protect(&it, "the cache of images")?))
}
