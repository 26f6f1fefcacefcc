//! What a task sees without being given anything.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use rustix::io::{Errno, fcntl_dupfd_cloexec};
use seif_abi::file::{GID, UID};
use seif_label::Label;

use super::packaged::RECORDS;
use super::tree::{Backing, Names, matches};
use super::{Filter, Layout, Origin, Packaged};
use crate::WorldError;
use crate::host::HostFile;

const FOLDERS: [&str; 7] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];

/// The parts of the host's `/etc` and `/var` that show even if they were generated or edited on the
/// host. Programs and libraries need them, and they say nothing of its users or its network. A folder
/// comes after the one that it is in.
const SETTINGS: [(&str, &[&str]); 6] = [
    (
        "/etc",
        &[
            "ImageMagick-*",
            "alternatives",
            "ca-certificates",
            "crypto-policies",
            "debian_version",
            "fonts",
            "ghostscript",
            "groff",
            "inputrc",
            "java*",
            "ld-musl-*",
            "ld.so.*",
            "locale.alias",
            "localtime",
            "magic",
            "matplotlibrc",
            "mime.types",
            "ocamlfind.conf",
            "os-release",
            "papersize",
            "perl",
            "protocols",
            "python*",
            "services",
            "terminfo",
            "texmf",
            "timezone",
        ],
    ),
    ("/etc/R", &["Makeconf", "Renviron", "ldpaths", "repositories"]),
    ("/etc/ssl", &["cert.pem", "certs", "openssl.cnf"]),
    ("/etc/pki", &["ca-trust", "java"]),
    ("/etc/pki/tls", &["cert.pem", "certs", "openssl.cnf"]),
    ("/var/lib", &["ghc", "ghostscript", "texmf"]),
];

impl Layout<'_, '_> {
    /// Adds the host's program and library folders, and its harmless settings.
    pub(super) fn add_system(&mut self, has_root: bool) -> Result<(), WorldError> {
        for folder in FOLDERS {
            match fs::read_link(folder) {
                Ok(to) => self.tree.put(folder, Backing::Symlink(to.into_os_string().into_vec())),
                Err(_) => self.add_system_folder(folder, None)?,
            }
        }
        let mut settings = SETTINGS.iter().filter(|(it, _)| !(has_root && it.starts_with("/var")));
        settings.try_for_each(|(folder, only)| self.add_system_folder(folder, Some(only)))
    }

    fn add_system_folder(
        &mut self,
        folder: &str,
        only: Option<&'static [&'static str]>,
    ) -> Result<(), WorldError> {
        let path = Path::new(folder);
        let file = match HostFile::source(path, 0) {
            Err(Errno::NOENT | Errno::ACCESS) => return Ok(()),
            file => file.map_err(|error| WorldError::source(path, error))?,
        };
        let real = self.shared.proc.path(&file).map_err(|error| WorldError::source(path, error))?;
        let (root, volume) = (self.root(&real, || Ok(file.fd))?, self.volumes.len());
        let origin = Origin { real, mount: None };
        self.add_unplaced_volume(root, origin.clone(), path, Label::bottom()).system = true;
        let others = if folder == "/etc" { self.add_packaged(volume, origin)? } else { None };
        self.tree.put(path, Backing::Host { volume, below: Names::default(), only, others });
        Ok(())
    }

    /// Adds the rest of `/etc` as a second volume, if the package manager can vouch for any of it.
    fn add_packaged(&mut self, etc: usize, origin: Origin) -> Result<Option<usize>, WorldError> {
        let etc = self.volumes[etc].root.clone();
        if self.shared.packaged.is_none() {
            let records: Vec<_> = RECORDS.iter().filter_map(|it| fs::File::open(it).ok()).collect();
            let mut inside = self.shared.sources.within(&origin.real);
            inside.retain(|(_, it)| it.mount.writable || !it.mount.label.secrecy().is_true());
            let (proc, excluded) = (self.shared.proc.clone(), inside.into_iter().map(|it| it.0));
            self.shared.packaged = (!records.is_empty())
                .then(|| Packaged::new(etc.clone(), proc, records, excluded.collect()).into());
        }
        let Some(packaged) = self.shared.packaged.clone() else { return Ok(None) };
        let again =
            || fcntl_dupfd_cloexec(&etc.fd, 0).map_err(|it| WorldError::source(&origin.real, it));
        let root = self.root(&origin.real, again)?;
        let volume = self.add_unplaced_volume(root, origin, Path::new("/etc"), Label::bottom());
        (volume.system, volume.filter) = (true, Filter::Packaged(packaged));
        Ok(Some(volume.root.volume))
    }

    /// Adds the files of `/etc` that describe the task's own machine.
    pub(super) fn add_identity(&mut self, hosts: String) {
        let passwd = format!(
            "root:x:0:0:root:/:/bin/sh\nuser:x:{UID}:{GID}:user:/tmp:/bin/sh\n\
             nobody:x:65534:65534:nobody:/:/bin/false\n"
        );
        let group = format!("root:x:0:\nuser:x:{GID}:\nnogroup:x:65534:\n");
        // An image has users of its own.
        let users = (!self.has_image).then_some([("/etc/passwd", passwd), ("/etc/group", group)]);
        for (path, text) in users.into_iter().flatten().chain([
            ("/etc/hostname", "seif\n".into()),
            ("/etc/hosts", hosts),
            ("/etc/host.conf", "multi on\n".into()),
            ("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n".into()),
            ("/etc/resolv.conf", String::new()),
        ]) {
            self.add_fixed(Path::new(path), Backing::file(text.into_bytes()));
        }
    }
}

/// Whether a real path lies in the host's program and library folders.
pub fn is_in_system(real: &Path) -> bool {
    FOLDERS.iter().any(|folder| real.starts_with(folder))
}

/// The entries that show in a system folder, unless all do.
pub(crate) fn shown_in(folder: &Path) -> Option<Vec<OsString>> {
    let (_, only) = SETTINGS.iter().find(|(path, _)| Path::new(path) == folder)?;
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    Some(names.filter(|name| matches(Some(only), name.as_bytes())).collect())
}
