//! What the guests of one run have in common.

use std::arch::x86_64::__cpuid;
use std::fs;
use std::sync::Arc;

use kvm_ioctls::{Cap, Kvm};

use crate::counter::Counter;
use crate::cpu::Model;
use crate::image::Image;
use crate::library::Library;
use crate::vm::{FIRST_SLOT, VcpuPages, Vm};
use crate::{Error, HUGE, PAGE, Result, Space, Vcpu, probe, supervisor};

/// The most memory that one task can have.
pub const MAX_MEMORY: u64 = 48 << 30;

/// What is fixed for all guests of a machine.
#[derive(Clone, Copy, Debug)]
pub struct Config<'a> {
    /// The runtime, as an ELF file.
    pub image: &'a [u8],
    /// The most memory that any task may use. Only address space is set aside for it.
    pub memory: u64,
    /// Whether to hide the time stamp counter and hardware randomness, as far as the host can.
    pub deterministic: bool,
}

/// Makes guests.
#[derive(Clone)]
pub struct Machine(pub(crate) Arc<Common>);

pub(crate) struct Common {
    kvm: Kvm,
    library: Arc<Library>,
    pub model: Model,
    pub counter: Counter,
    pub image: Image,
    /// Whether the host's driver for VT-x or SVM is set to use EPT or NPT.
    driver_nests_paging: bool,
    /// How many frames a guest can have.
    pub capacity: u64,
    /// Cloned for each guest that keeps much of the host's memory from one task for the next.
    pub permit: Arc<()>,
}

impl Machine {
    /// Opens `/dev/kvm` and loads the runtime.
    pub fn new(config: Config<'_>) -> Result<Self> {
        let kvm = Kvm::new().map_err(|error| Error::Open(error.into()))?;
        if kvm.get_api_version() != 12 {
            return Err(Error::Unsupported("a /dev/kvm that speaks KVM's interface"));
        }
        for (capability, name) in [
            (Cap::SyncRegs, "KVM_CAP_SYNC_REGS"),
            (Cap::ReadonlyMem, "KVM_CAP_READONLY_MEM"),
            (Cap::ImmediateExit, "KVM_CAP_IMMEDIATE_EXIT"),
        ] {
            kvm.check_extension(capability).then_some(()).ok_or(Error::Unsupported(name))?;
        }
        let library = Arc::new(Library::new()?);
        let image = Image::load(config.image, &library)?;
        let model = Model::new(&kvm, config.deterministic)?;
        let capacity = (config.memory.min(MAX_MEMORY).next_multiple_of(HUGE) + FIRST_SLOT) / PAGE;
        Ok(Self(Arc::new(Common {
            kvm,
            library,
            model,
            counter: Counter::new(),
            image,
            driver_nests_paging: driver_nests_paging(),
            capacity,
            permit: Arc::new(()),
        })))
    }

    /// A new guest, with nothing in its memory.
    pub fn guest(&self) -> Result<(Space, Vcpu)> {
        let common = &self.0;
        let vm = Arc::new(Vm::new(&common.kvm, common.library.clone(), common.capacity * PAGE)?);
        supervisor::install_stubs(&vm);
        let space = Space::new(common.clone(), vm.clone())?;
        Ok((space, Vcpu::new(common.clone(), vm, 0, VcpuPages::FIRST)?))
    }
}

impl Common {
    /// Whether the processor itself walks the guests' page tables, so that KVM has no copy of them.
    /// In doubt it says no, which is only slower. A driver that is built into the kernel shows its
    /// settings even where PVM is in use instead.
    pub fn has_nested_paging(&self) -> bool {
        self.driver_nests_paging && probe::is_known_to_be_hardware()
    }
}

fn driver_nests_paging() -> bool {
    let has_vmx = __cpuid(1).ecx & 1 << 5 != 0;
    let setting = match has_vmx {
        true => "/sys/module/kvm_intel/parameters/ept",
        false => "/sys/module/kvm_amd/parameters/npt",
    };
    fs::read(setting).is_ok_and(|value| matches!(value.trim_ascii(), b"Y" | b"1"))
}
