//! What kind of host this is.

use std::fs;
use std::path::Path;

use seif_machine::{Config, Machine, Traits};
use serde::Serialize;

#[derive(Serialize)]
pub struct Hardware {
    pub cpu: String,
    pub cores: usize,
    pub kernel: String,
    pub kvm: String,
}

impl Hardware {
    pub fn new(traits: Traits) -> Self {
        let has = |module: &str| Path::new("/sys/module").join(module).exists();
        let kvm = match () {
            () if !traits.syscall_enters_ring_zero => "PVM (software, shadow paging)",
            () if has("kvm_intel") => "VT-x",
            () if has("kvm_amd") => "SVM",
            () => "unknown",
        };
        Self {
            cpu: cpu_info("model name").unwrap_or("unknown".into()),
            cores: std::thread::available_parallelism().map_or(1, Into::into),
            kernel: format!("Linux {}", rustix::system::uname().release().to_string_lossy()),
            kvm: kvm.into(),
        }
    }
}

/// A machine for bare guests.
pub fn machine(deterministic: bool) -> Result<Machine, seif_machine::Error> {
    Machine::new(Config { image: seif_runtime::IMAGE, memory: 256 << 20, deterministic })
}

pub fn cpu_info(key: &str) -> Option<String> {
    field("/proc/cpuinfo", key)
}

/// The value of the first `key: value` line of a file.
pub fn field(path: &str, key: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(name, _)| name.trim() == key).map(|(_, value)| value.trim().into())
}
