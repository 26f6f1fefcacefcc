//! What a volume leaves out of its host folder.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::Packaged;
use crate::host::{HostFile, Identity, Proc};

/// Files that tools keep tokens and passwords in.
const CREDENTIALS: [&str; 10] = [
    ".condarc",
    ".env",
    ".git-credentials",
    ".netrc",
    ".npmrc",
    ".pypirc",
    "credentials.json",
    "credentials.toml",
    "npmrc",
    "pip.conf",
];

#[derive(Debug, Default)]
pub(crate) enum Filter {
    #[default]
    None,
    /// A mount with something else in place of these files. Where the host's file system ignores
    /// case, other spellings of their names would lead past that.
    Covered(HashSet<Identity>),
    /// A folder of an environment, without credentials. Its `bin` is also without the scripts that
    /// activate it, to which users add their keys.
    Programs { is_bin: bool },
    /// The rest of `/etc`.
    Packaged(Arc<Packaged>),
}

/// Whether a file of this name usually holds credentials.
pub fn is_credentials(name: &OsStr) -> bool {
    CREDENTIALS.iter().any(|known| name == *known)
}

impl Filter {
    /// Whether tasks find nothing at a name in one of the volume's folders.
    pub fn hides(&self, root: &HostFile, folder: &HostFile, name: &[u8], proc: &Proc) -> bool {
        let name = OsStr::from_bytes(name);
        match self {
            Self::None | Self::Covered(_) => false,
            Self::Programs { is_bin } => {
                let activates = || name.to_string_lossy().to_lowercase().contains("activate");
                is_credentials(name) || (*is_bin && activates())
            }
            Self::Packaged(packaged) => {
                let (root, folder) = (proc.path(root), proc.path(folder));
                let way = || Some(folder.as_ref().ok()?.strip_prefix(root.ok()?).ok()?.join(name));
                !way().is_some_and(|way| packaged.shows(&way))
            }
        }
    }

    /// How many of the names that lead down from a folder may be taken in one step. `hides` has
    /// passed the first. Covers are found only directly in a node of the tree.
    pub fn stride(&self, names: &[&[u8]], is_from_node: bool) -> usize {
        match self {
            Self::Covered(_) if is_from_node => 1,
            Self::Packaged(_) | Self::Programs { is_bin: true } => 1,
            Self::Programs { .. } => {
                let is_plain = |name: &&&[u8]| !is_credentials(OsStr::from_bytes(name));
                names.iter().take_while(is_plain).count().max(1)
            }
            Self::None | Self::Covered(_) => names.len(),
        }
    }

    /// Whether a file that was found directly in a node is one that the tree covers.
    pub fn is_covered(&self, file: &HostFile) -> bool {
        matches!(self, Self::Covered(files) if files.contains(&file.identity()))
    }
}
