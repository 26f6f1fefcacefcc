//! `/sys`: a machine with one processor.

use super::Entry::{self, Fixed, Folder};

pub(super) const ROOT: Entry =
    Folder(&[("devices", Folder(&[("system", Folder(&[("cpu", CPUS)]))]))]);

const CPUS: Entry = Folder(&[
    ("cpu0", Folder(&[("topology", TOPOLOGY)])),
    ("kernel_max", Fixed("0\n")),
    ("online", Fixed("0\n")),
    ("possible", Fixed("0\n")),
    ("present", Fixed("0\n")),
]);

const TOPOLOGY: Entry = Folder(&[
    ("core_id", Fixed("0\n")),
    ("core_siblings", Fixed("1\n")),
    ("core_siblings_list", Fixed("0\n")),
    ("physical_package_id", Fixed("0\n")),
    ("thread_siblings", Fixed("1\n")),
    ("thread_siblings_list", Fixed("0\n")),
]);
