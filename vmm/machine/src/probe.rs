//! A few instructions of the host's own, run in a guest to learn how this KVM behaves.

use std::arch::global_asm;
use std::sync::OnceLock;

use seif_abi::layout::DOORBELL;

use crate::supervisor::FLUSH_LIST;
use crate::{Error, Exit, Machine, PAGE, Result, Space, Vcpu, size};

/// A page that is no task's, and needs no page table of its own.
const CODE: u64 = FLUSH_LIST + PAGE;
const SYSCALL: u64 = CODE;
const ARRIVAL: u64 = CODE + 8;
pub(crate) const RING: u64 = CODE + 16;
const READ_TSC: u64 = CODE + 32;
const READ_RANDOM: u64 = CODE + 40;
const READ_SEED: u64 = CODE + 48;
const LEN: u64 = 56;

/// Whether `syscall` enters ring 0, once a guest has found out.
static ENTERS_RING_ZERO: OnceLock<bool> = OnceLock::new();

global_asm!(
    r#"
    .pushsection .rodata.seif_probe, "a"
    .globl seif_probe
    .hidden seif_probe
    seif_probe:
    .Lprobe:
        syscall
    .org .Lprobe + {arrival}
        mov eax, cs
        jmp .Lring
    .org .Lprobe + {ring}
    .Lring:
        movabs [{doorbell}], eax
        jmp .Lring
    .org .Lprobe + {read_tsc}
        rdtsc
        jmp .Lring
    .org .Lprobe + {read_random}
        rdrand eax
        jmp .Lring
    .org .Lprobe + {read_seed}
        rdseed eax
        jmp .Lring
    .org .Lprobe + {len}
    .popsection
    "#,
    arrival = const ARRIVAL - CODE,
    ring = const RING - CODE,
    read_tsc = const READ_TSC - CODE,
    read_random = const READ_RANDOM - CODE,
    read_seed = const READ_SEED - CODE,
    len = const LEN,
    doorbell = const DOORBELL,
);

// SAFETY: the assembly above defines that many constant bytes.
unsafe extern "C" {
    safe static seif_probe: [u8; size(LEN)];
}

/// Whether `syscall` enters ring 0, as on hardware. The first caller's guest finds out.
pub(crate) fn syscall_enters_ring_zero(vcpu: &mut Vcpu, space: &mut Space) -> Result<bool> {
    if let Some(&known) = ENTERS_RING_ZERO.get() {
        return Ok(known);
    }
    vcpu.set_syscall_entry(ARRIVAL)?;
    match space.with_code(CODE, &seif_probe, |space| run_from(vcpu, space, SYSCALL))? {
        Exit::Doorbell => Ok(*ENTERS_RING_ZERO.get_or_init(|| vcpu.rung & 3 == 0)),
        _ => Err(Error::Unsupported("a working `syscall` instruction in guests")),
    }
}

/// Whether a guest has shown this to be VT-x or SVM.
pub(crate) fn is_known_to_be_hardware() -> bool {
    ENTERS_RING_ZERO.get() == Some(&true)
}

fn run_from(vcpu: &mut Vcpu, space: &mut Space, rip: u64) -> Result<Exit> {
    vcpu.reset(rip, false)?;
    vcpu.prepare(space)?;
    loop {
        match vcpu.run()? {
            Exit::Kicked => {}
            exit => return Ok(exit),
        }
    }
}

/// How a host's KVM behaves.
#[derive(Clone, Copy, Debug)]
pub struct Traits {
    /// `syscall` enters ring 0, as with VT-x and SVM, and not ring 3, as with PVM.
    pub syscall_enters_ring_zero: bool,
    /// Guests of this machine fault on `rdtsc`.
    pub traps_rdtsc: bool,
    /// They fault on both `rdrand` and `rdseed`. Only VT-x can make them, on a processor with those.
    pub traps_rdrand: bool,
    /// The host has EPT or NPT, and uses it.
    pub has_nested_paging: bool,
}

/// A guest that does nothing but ring the doorbell: the yardstick for exits and for memory.
pub struct BareGuest {
    pub(crate) vcpu: Vcpu,
    pub(crate) space: Space,
}

impl BareGuest {
    /// Makes one, and runs it up to its first exit.
    pub fn new(machine: &Machine) -> Result<Self> {
        let (mut space, mut vcpu) = machine.guest()?;
        space.map_code(CODE, &seif_probe)?;
        run_from(&mut vcpu, &mut space, RING)?;
        Ok(Self { vcpu, space })
    }

    /// Enters the guest and exits again.
    pub fn exit(&mut self) -> Result<()> {
        self.vcpu.run().map(drop)
    }

    /// Finds out how the host behaves.
    pub fn traits(self) -> Result<Traits> {
        let Self { mut vcpu, mut space } = self;
        let mut traps =
            |rip| run_from(&mut vcpu, &mut space, rip).map(|exit| matches!(exit, Exit::Trap(_)));
        let (traps_rdtsc, traps_rdrand) =
            (traps(READ_TSC)?, traps(READ_RANDOM)? && traps(READ_SEED)?);
        let syscall_enters_ring_zero = syscall_enters_ring_zero(&mut vcpu, &mut space)?;
        let has_nested_paging = vcpu.common.has_nested_paging();
        Ok(Traits { syscall_enters_ring_zero, traps_rdtsc, traps_rdrand, has_nested_paging })
    }
}
