//! Which host files a path covers, seen through the host's bind mounts.
//!
//! A folder can have several paths. So each place gets *keys* that do not depend on the path it was
//! reached by: its device and its path from the root of that file system. One place holds another
//! if a key of the first is a prefix of a key of the second. Every path here is free of symlinks.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

/// The host's own table of mounts: for each mount point, the key of what is mounted there.
#[derive(Debug, Default)]
pub(super) struct HostMounts(BTreeMap<PathBuf, PathBuf>);

impl HostMounts {
    pub fn read() -> io::Result<Self> {
        let mut text = Vec::with_capacity(16 << 10);
        std::fs::File::open("/proc/self/mountinfo")?.read_to_end(&mut text)?;
        Ok(Self::parse(&text))
    }

    fn parse(text: &[u8]) -> Self {
        let mount = |line: &[u8]| {
            let mut fields = line.split(|&byte| byte == b' ').skip(2);
            let device = OsStr::from_bytes(fields.next()?);
            let (root, point) = (unescape(fields.next()?), unescape(fields.next()?));
            Some((point, Path::new(device).join(root.strip_prefix("/").ok()?)))
        };
        Self(text.split(|&byte| byte == b'\n').filter_map(mount).collect())
    }

    /// The path itself is a key too: it spans devices, and in a chroot the table lacks the root.
    fn keys(&self, path: &Path) -> impl Iterator<Item = PathBuf> {
        let on_device = path
            .ancestors()
            .find_map(|point| Some(joined(self.0.get(point)?, path.strip_prefix(point).ok()?)));
        [path.to_owned()].into_iter().chain(on_device)
    }

    /// The keys of `path` and of the host's mounts below it, each with the way there from `path`.
    fn parts(&self, path: &Path) -> Vec<(PathBuf, PathBuf)> {
        let own = self.keys(path).map(|key| (key, PathBuf::new()));
        let mounts = below(&self.0, path).filter(|(way, _)| !is_empty(way));
        own.chain(mounts.map(|(way, key)| (key.clone(), way.to_owned()))).collect()
    }
}

/// Numbered places on the host, which can be searched by what holds what.
#[derive(Debug, Default)]
pub(super) struct Places(BTreeMap<PathBuf, Vec<Part>>);

/// A place, or a mount of the host's below it.
#[derive(Debug)]
struct Part {
    number: usize,
    /// From the place to this part.
    way: PathBuf,
    path: PathBuf,
}

impl Places {
    pub fn insert(&mut self, mounts: &HostMounts, path: &Path, number: usize) {
        for (key, way) in mounts.parts(path) {
            self.0.entry(key).or_default().push(Part { number, path: joined(path, &way), way });
        }
    }

    /// The places that are or hold `path`, each with a way from there to `path`. Those whose own
    /// path leads to it come first, the innermost of them foremost.
    pub fn around(&self, mounts: &HostMounts, path: &Path) -> Vec<(usize, PathBuf)> {
        let mut found = Vec::new();
        for key in mounts.keys(path) {
            for above in key.ancestors() {
                let rest = || key.strip_prefix(above).unwrap_or(&key);
                let parts = self.0.get(above).into_iter().flatten();
                found.extend(parts.map(|part| (part.number, joined(&part.way, rest()))));
            }
        }
        found
    }

    /// The places that lie wholly or partly at or below `path`, with each way there, in order.
    pub fn within(&self, mounts: &HostMounts, path: &Path) -> Vec<(PathBuf, usize)> {
        let mut found = Vec::new();
        for (key, to_part) in mounts.parts(path) {
            for (rest, parts) in below(&self.0, &key) {
                let way = joined(&to_part, rest);
                // A host mount that is below both paths belongs to the inner one.
                let counts = |part: &&Part| is_empty(&part.way) || part.path != joined(path, &way);
                found.extend(parts.iter().filter(counts).map(|part| (way.clone(), part.number)));
            }
        }
        found.sort();
        found.dedup();
        found
    }
}

/// The entries at or below `path`, each with the way there.
fn below<'a, T>(
    map: &'a BTreeMap<PathBuf, T>,
    path: &'a Path,
) -> impl Iterator<Item = (&'a Path, &'a T)> {
    let after = map.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
    after.map_while(move |(key, value)| Some((key.strip_prefix(path).ok()?, value)))
}

pub(super) fn is_empty(path: &Path) -> bool {
    path.as_os_str().is_empty()
}

/// As [`Path::join`], which would add a slash for an empty `way`.
pub(super) fn joined(path: &Path, way: &Path) -> PathBuf {
    if is_empty(way) { path.to_owned() } else { path.join(way) }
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
    fn every_way_to_a_place_is_found() {
        let mounts = HostMounts::parse(
            b"1 0 8:1 / / rw - ext4 /dev/a rw\n\
              2 1 8:1 /srv/my\\040data/inner /mnt/view rw - ext4 /dev/a rw\n\
              3 1 8:2 / /home/disk rw - ext4 /dev/b rw\n",
        );
        let ways = |outer: &str, inner: &str| {
            let mut places = Places::default();
            places.insert(&mounts, Path::new(inner), 0);
            let found = places.within(&mounts, Path::new(outer));
            found.iter().map(|(way, _)| way.display().to_string()).collect::<Vec<_>>()
        };
        assert_eq!(ways("/srv/my data", "/mnt/view/x"), ["inner/x"]);
        assert_eq!(ways("/mnt", "/srv/my data/inner/y"), ["view/y"]);
        assert_eq!(ways("/", "/mnt/view"), ["mnt/view", "srv/my data/inner"]);
        assert_eq!(ways("/srv", "/mnt"), ["my data/inner"]);
        assert_eq!(ways("/", "/home/disk/a"), ["home/disk/a"]);
        for (outer, inner) in [
            ("/mnt", "/srv/my data/other"),
            ("/home/disk/srv", "/srv"),
            ("/srv/a", "/srv/ab"),
            ("/home/disk", "/home"),
        ] {
            assert_eq!(ways(outer, inner), [""; 0], "{outer} {inner}");
        }
    }
}
