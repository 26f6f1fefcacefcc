//! Which host files a path covers, seen through symlinks and bind mounts.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The host's own table of mounts.
#[derive(Debug, Default)]
pub(super) struct HostMounts(Vec<HostMount>);

#[derive(Debug)]
struct HostMount {
    device: Vec<u8>,
    /// The part of the file system that is mounted.
    root: PathBuf,
    point: PathBuf,
}

/// Subtrees, each as a device and a path from the root of its file system.
#[derive(Debug)]
pub(super) struct Extent(Vec<(Vec<u8>, PathBuf)>);

impl HostMounts {
    pub fn read() -> io::Result<Self> {
        let mut text = Vec::with_capacity(16 << 10);
        std::fs::File::open("/proc/self/mountinfo")?.read_to_end(&mut text)?;
        Ok(Self::parse(&text))
    }

    fn parse(text: &[u8]) -> Self {
        let mount = |line: &[u8]| {
            let mut fields = line.split(|&byte| byte == b' ').skip(2);
            let device = fields.next()?.to_vec();
            let (root, point) = (unescape(fields.next()?), unescape(fields.next()?));
            Some(HostMount { device, root, point })
        };
        Self(text.split(|&byte| byte == b'\n').filter_map(mount).collect())
    }

    /// All that lies at or below `path`, which has no symlink in it.
    pub fn extent(&self, path: &Path) -> Extent {
        // The path itself counts too, for a root folder that is not in the table, as in a chroot.
        let mut parts = vec![(Vec::new(), path.to_owned())];
        let around = self.0.iter().filter_map(|m| Some((m, path.strip_prefix(&m.point).ok()?)));
        if let Some((mount, rest)) = around.max_by_key(|(m, _)| m.point.as_os_str().len()) {
            parts.push((mount.device.clone(), mount.root.join(rest)));
        }
        let inside = self.0.iter().filter(|m| m.point != path && m.point.starts_with(path));
        parts.extend(inside.map(|mount| (mount.device.clone(), mount.root.clone())));
        Extent(parts)
    }
}

impl Extent {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|(device, a)| {
            other.0.iter().any(|(same, b)| device == same && (a.starts_with(b) || b.starts_with(a)))
        })
    }
}

/// Undoes the kernel's octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\').and_then(|d| str::from_utf8(d).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        path.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bind_mounts_overlap_what_they_show() {
        let mounts = HostMounts::parse(
            b"1 0 8:1 / / rw - ext4 /dev/a rw\n\
              2 1 8:1 /srv/my\\040data/inner /mnt/view rw - ext4 /dev/a rw\n\
              3 1 8:2 / /disk rw - ext4 /dev/b rw\n",
        );
        let overlap = |a, b| mounts.extent(Path::new(a)).overlaps(&mounts.extent(Path::new(b)));
        assert!(overlap("/srv/my data", "/mnt/view/x"));
        assert!(overlap("/mnt", "/srv/my data/inner/y"));
        assert!(overlap("/", "/disk/a"));
        assert!(!overlap("/mnt", "/srv/my data/other"));
        assert!(!overlap("/disk/srv", "/srv"));
        assert!(!overlap("/srv/a", "/srv/ab"));
    }
}
