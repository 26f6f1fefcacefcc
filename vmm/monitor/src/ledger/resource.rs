//! What tasks may use up.

use std::fmt;
/// Something that a run has only so much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// Bytes of guest memory, labeled values, references and the host's records about them.
    Memory,
    /// Tasks that have not ended.
    Tasks,
    /// Handles to objects and pipes, and children not yet waited for.
    Handles,
    /// Bytes in messages and pipes.
    Queued,
    /// Nanoseconds of CPU time.
    Cpu,
    /// Bytes in `/tmp`, which are the host's memory too.
    Tmp,
    /// The host's file descriptors.
    Descriptors,
    /// Room among the read-only files whose pages guests share.
    SharedFiles,
    /// The vCPUs that guests have beyond their first.
    Vcpus,
}

impl Resource {
    /// Every resource.
    pub const ALL: [Self; 9] = {
        use Resource::*;
        [Memory, Tasks, Handles, Queued, Cpu, Tmp, Descriptors, SharedFiles, Vcpus]
    };
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Memory => "memory",
            Self::Tasks => "tasks",
            Self::Handles => "handles",
            Self::Queued => "queued bytes",
            Self::Cpu => "CPU time",
            Self::Tmp => "disk space",
            Self::Descriptors => "host descriptors",
            Self::SharedFiles => "shared files",
            Self::Vcpus => "vCPUs",
        })
    }
}

/// An amount of each [`Resource`]. One that is left out has no limit in a task that the host
/// starts, and in a child is shared with the parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budget([Option<u64>; Resource::ALL.len()]);

impl Budget {
    /// The same with this much of one resource.
    #[must_use]
    pub fn with(mut self, resource: Resource, amount: u64) -> Self {
        self.0[resource as usize] = Some(amount);
        self
    }

    /// How much it has of one resource.
    pub fn get(&self, resource: Resource) -> Option<u64> {
        self.0[resource as usize]
    }
}
