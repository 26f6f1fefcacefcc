//! The settings under `/etc` that are as their package shipped them.
//!
//! Whoever has the package has such a file, so it is no secret. The package manager keeps a
//! checksum of each, and a file shows only if it matches and every user may read it. So do the
//! folders above such files, and the symlinks among them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use md5::{Digest, Md5};
use rustix::fs::{Dir, FileType, OFlags};

use crate::failure::locked;
use crate::host::{HostFile, Identity, Proc};

/// Where `dpkg` and `ucf` keep their checksums.
pub(super) const RECORDS: [&str; 2] = ["/var/lib/dpkg/status", "/var/lib/ucf/hashfile"];
/// Folders for keys. This rule leaves them alone, so that the confined process need not read them.
pub(crate) const CLOSED: [&str; 4] = ["pki", "security", "ssh", "ssl"];
/// Larger files are not shown.
const MAX_SIZE: usize = 8 << 20;

/// No task changes `/etc`. The caches here have no label, and change only how long a call takes.
#[derive(Debug)]
pub(crate) struct Packaged {
    etc: Arc<HostFile>,
    proc: Arc<Proc>,
    /// Opened before the process is confined, and read only if a task looks for such a file.
    records: Vec<File>,
    /// The ways from `/etc` to the sources of secret or writable mounts.
    excluded: Vec<PathBuf>,
    /// By the way from `/etc`, in hexadecimal.
    checksums: OnceLock<BTreeMap<PathBuf, String>>,
    /// Those of the files that have been read, by identity and time of change.
    computed: Mutex<HashMap<(Identity, i64, u64), String>>,
}

impl Packaged {
    pub(super) fn new(
        etc: Arc<HostFile>,
        proc: Arc<Proc>,
        records: Vec<File>,
        excluded: Vec<PathBuf>,
    ) -> Self {
        Self {
            etc,
            proc,
            records,
            excluded,
            checksums: OnceLock::new(),
            computed: Mutex::default(),
        }
    }

    /// Whether tasks see what is at `way` from `/etc`.
    pub fn shows(&self, way: &Path) -> bool {
        let Some(file) = self.hold(way) else { return false };
        let is_among_packaged =
            || way.iter().next().is_some_and(|top| self.has_below(Path::new(top)));
        match file.kind() {
            FileType::RegularFile => self.is_as_shipped(way, &file),
            FileType::Directory => {
                self.has_below(way) || (is_among_packaged() && self.has_shown_link(way, &file))
            }
            FileType::Symlink => is_among_packaged() && self.leads_to_shown(way, &file),
            _ => false,
        }
    }

    /// Holds a file if every user may get to it and read it. It follows no symlink.
    fn hold(&self, way: &Path) -> Option<HostFile> {
        let mut closed = CLOSED.iter().map(Path::new).chain(self.excluded.iter().map(|it| &**it));
        if closed.any(|it| way.starts_with(it)) {
            return None;
        }
        let mut at: Option<HostFile> = None;
        for name in way {
            let next = at.as_ref().unwrap_or(&self.etc).child(name.as_bytes()).ok()?;
            let needed = if next.kind() == FileType::Directory { 0o5 } else { 0o4 };
            at = Some(Some(next).filter(|it| it.stat.st_mode & needed == needed)?);
        }
        at
    }

    fn checksums(&self) -> &BTreeMap<PathBuf, String> {
        self.checksums.get_or_init(|| {
            let mut text = Vec::new();
            for mut file in &self.records {
                // What cannot be read shows nothing.
                let _ = file.read_to_end(&mut text);
            }
            text.split(|&byte| byte == b'\n').filter_map(checksum).collect()
        })
    }

    fn has_below(&self, folder: &Path) -> bool {
        let mut after =
            self.checksums().range::<Path, _>((Bound::Excluded(folder), Bound::Unbounded));
        after.next().is_some_and(|(way, _)| way.starts_with(folder))
    }

    fn is_as_shipped(&self, way: &Path, file: &HostFile) -> bool {
        let Some(shipped) = self.checksums().get(way) else { return false };
        let key = (file.identity(), file.stat.st_ctime, file.stat.st_ctime_nsec);
        if let Some(known) = locked(&self.computed).get(&key) {
            return known == shipped;
        }
        let Some(digits) = self.compute(file) else { return false };
        locked(&self.computed).entry(key).or_insert(digits) == shipped
    }

    fn compute(&self, file: &HostFile) -> Option<String> {
        let size = usize::try_from(file.stat.st_size).ok().filter(|&size| size <= MAX_SIZE)?;
        let mut bytes = vec![0; size + 1];
        let count = self.proc.open_held(file, OFlags::RDONLY).ok()?.read_at(0, &mut bytes).ok()?;
        Some(Md5::digest(&bytes[..count]).iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// Such as a `conf.d` that a package's script fills with links.
    fn has_shown_link(&self, way: &Path, folder: &HostFile) -> bool {
        let opened = self.proc.open_held(folder, OFlags::RDONLY).and_then(|it| Dir::new(it.fd));
        opened.into_iter().flatten().map_while(Result::ok).any(|entry| {
            let name = entry.file_name().to_bytes();
            let link = (entry.file_type() == FileType::Symlink).then(|| folder.child(name).ok());
            link.flatten()
                .is_some_and(|it| self.leads_to_shown(&way.join(OsStr::from_bytes(name)), &it))
        })
    }

    fn leads_to_shown(&self, way: &Path, link: &HostFile) -> bool {
        let Ok(target) = link.link_target() else { return false };
        let mut end = Path::new("/etc").join(way);
        end.pop();
        for part in Path::new(OsStr::from_bytes(&target)).components() {
            match part {
                Component::ParentDir => drop(end.pop()),
                part => end.push(part),
            }
        }
        match end.strip_prefix("/etc") {
            Ok(way) => {
                let file = self.hold(way).filter(|it| it.kind() == FileType::RegularFile);
                file.is_some_and(|it| self.is_as_shipped(way, &it))
            }
            Err(_) => end.starts_with("/usr"),
        }
    }
}

/// A line of `dpkg`'s is ` /etc/WAY SUM`, perhaps with a word after that. One of `ucf`'s is
/// `SUM  /etc/WAY`.
fn checksum(line: &[u8]) -> Option<(PathBuf, String)> {
    let is_sum = |word: &str| word.len() == 32 && word.bytes().all(|it| it.is_ascii_hexdigit());
    let (way, sum) = match (line.strip_prefix(b" /etc/"), line.get(32..)) {
        (Some(rest), _) => {
            let rest = str::from_utf8(rest).ok()?;
            let (start, last) = rest.rsplit_once(' ')?;
            if is_sum(last) { (start, last) } else { start.rsplit_once(' ')? }
        }
        (_, Some(rest)) => {
            let way = rest.strip_prefix(b"  /etc/")?;
            (str::from_utf8(way).ok()?, str::from_utf8(&line[..32]).ok()?)
        }
        _ => return None,
    };
    is_sum(sum).then(|| (way.into(), sum.into()))
}
