//! How many guests the limits on this process's threads leave room for.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// One runs the guest, and KVM keeps one of its own for each VM.
const GUEST_THREADS: u64 = 2;
/// For Seif's other threads, for those that are ending, and for whatever started Seif.
const OWN_THREADS: u64 = 16;

/// The most guests at once. It follows from the limits alone, and not from what other processes
/// use of them, so that it is the same in every run.
pub(crate) fn max_guests() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = [getrlimit(Resource::Nproc).current, pids_max(&groups, "/sys/fs/cgroup".as_ref())];
    let least = limits.into_iter().flatten().min().unwrap_or(u64::MAX);
    least.saturating_sub(OWN_THREADS) / GUEST_THREADS
}

/// The least `pids.max` of the cgroups that `groups` lists, as `/proc/self/cgroup` does, and of
/// those above them.
fn pids_max(groups: &str, mounted_at: &Path) -> Option<u64> {
    let of_line = |line: &str| {
        let (hierarchy, path) = match line.split_once(':')?.1.split_once(":/")? {
            ("", path) => (mounted_at.to_owned(), path),
            ("pids", path) => (mounted_at.join("pids"), path),
            _ => return None,
        };
        let read = |group| fs::read_to_string(hierarchy.join(group).join("pids.max")).ok();
        Path::new(path).ancestors().filter_map(|group| read(group)?.trim().parse().ok()).min()
    };
    groups.lines().filter_map(of_line).min()
}

#[cfg(test)]
mod tests {
    use super::{fs, pids_max};

    #[test]
    fn the_tightest_cgroup_above_the_process_counts() {
        let root = tempfile::tempdir().unwrap();
        for (group, limit) in [("a", "90"), ("a/b", "max"), ("a/b/c", "500"), ("pids", "70")] {
            fs::create_dir(root.path().join(group)).unwrap();
            fs::write(root.path().join(group).join("pids.max"), format!("{limit}\n")).unwrap();
        }
        assert_eq!(pids_max("0::/a/b/c\n", root.path()), Some(90));
        assert_eq!(pids_max("0::/elsewhere\n3:cpu:/a\n", root.path()), None);
        // A container under cgroup v1 is told its full path, and sees its own group as the root.
        assert_eq!(pids_max("5:pids:/docker/1f\n0::/\n", root.path()), Some(70));
    }
}
