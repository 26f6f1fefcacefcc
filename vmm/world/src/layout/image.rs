//! A container image as the root of the name space.

use std::path::{Path, PathBuf};

use rustix::fs::readlinkat;
use seif_abi::file::MAX_PATH;
use seif_label::Label;

use super::tree::Backing;
use super::{Layout, Origin, is_too_deep};
use crate::WorldError;

/// The most symlinks of the image on the way to one mount point.
const MAX_SYMLINKS: usize = 8;

impl Layout<'_, '_> {
    pub(super) fn add_image(&mut self, folder: &Path, label: &Label) -> Result<(), WorldError> {
        let route = self.shared.sources.trusted_route(folder)?;
        let failed = |error| WorldError::source(folder, error);
        let root = self.root(&route.real, || Ok(route.end.map_err(failed)?.0))?;
        self.add_volume(
            root,
            Origin { real: route.real, mount: None },
            Path::new("/"),
            label.clone(),
        );
        Ok(())
    }

    /// Where to put what is to be found at `path`. A node on the way would hide a symlink of the
    /// image, such as `/lib`, so those are copied into the tree and followed.
    pub(super) fn resolve(&mut self, path: &Path) -> PathBuf {
        let mut resolved = self.tree.resolve(path);
        for _ in 0..MAX_SYMLINKS {
            let Some((at, target)) = self.first_link_of_image(&resolved) else { break };
            self.tree.put(at, Backing::Symlink(target));
            resolved = self.tree.resolve(&resolved);
        }
        if is_too_deep(&resolved) || resolved.as_os_str().len() > MAX_PATH {
            path.into()
        } else {
            resolved
        }
    }

    /// The first symlink of the image above `path`. No name before it is one, so the host's kernel
    /// follows none.
    fn first_link_of_image(&self, path: &Path) -> Option<(PathBuf, Vec<u8>)> {
        let node = &self.tree[self.tree.nearest(path).0];
        if !self.has_image
            || is_too_deep(path)
            || !matches!(node.backing, Backing::Host { volume: 0, .. })
        {
            return None;
        }
        let mut above: Vec<_> =
            path.ancestors().skip(1).take_while(|it| *it != node.path).collect();
        above.retain(|it| it.starts_with(&node.path));
        above.into_iter().rev().find_map(|at| {
            let target =
                readlinkat(&self.volumes[0].root.fd, at.strip_prefix("/").ok()?, Vec::new());
            Some((at.into(), target.ok()?.into_bytes()))
        })
    }
}
