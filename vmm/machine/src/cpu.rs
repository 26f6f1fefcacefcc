//! The processor that guests see, and its state when a task starts.

use kvm_bindings::{
    CpuId, KVM_MAX_CPUID_ENTRIES, Msrs, kvm_dtable, kvm_msr_entry, kvm_segment, kvm_sregs,
    kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::{Kvm, VcpuFd};

use crate::error::During;
use crate::supervisor::{GDT, IDT, KERNEL_CS, KERNEL_SS, TSS, TSS_SELECTOR};
use crate::vm::HostPage;
use crate::{Error, Result};

/// x87, SSE, AVX and AVX-512. Protection keys and AMX stay off.
const VECTOR_STATE: u32 = 0xe7;

/// Paging, write protection, alignment checks and a native FPU.
const CR0: u64 = 0x8005_0033;
/// PAE, FXSAVE, SIMD exceptions, the FS and GS base instructions, and XSAVE.
const CR4: u64 = 0x5_0620;
const CR4_TRAP_TSC: u64 = 1 << 2;
const CR4_UMIP: u64 = 1 << 11;
const CR4_SMEP: u64 = 1 << 20;
/// `syscall`, long mode and no-execute.
const EFER: u64 = 0xd01;

const MSR_STAR: u32 = 0xc000_0081;
const MSR_LSTAR: u32 = 0xc000_0082;
const MSR_FLAGS_MASK: u32 = 0xc000_0084;

pub(crate) const FLAG_RESERVED: u64 = 2;
pub(crate) const FLAG_INTERRUPTS: u64 = 0x200;
pub(crate) const FLAG_TRAP: u64 = 0x100;
/// The trap, direction, nested-task and alignment flags, which the runtime needs clear.
pub(crate) const PROGRAM_FLAGS: u64 = 0x4_4500;

pub(crate) struct Model {
    cpuid: CpuId,
    vector_state: u32,
    cr4: u64,
    /// What ring 0 can have on top, where `syscall` arrives there.
    hardening: u64,
}

impl Model {
    pub fn new(kvm: &Kvm, deterministic: bool) -> Result<Self> {
        if !is_x86_feature_detected!("xsave") {
            return Err(Error::Unsupported("a processor with XSAVE"));
        }
        let cpuid = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
        Ok(Self::within(cpuid.during("ask what KVM supports")?, deterministic))
    }

    /// The processor for guests on a host that supports these features.
    fn within(mut cpuid: CpuId, deterministic: bool) -> Self {
        let hidden = |bit: u32| if deterministic { !(1 << bit) } else { u32::MAX };
        let (mut vector_state, mut hardening) = (0, 0);
        // KVM's own leaves offer a clock and other services that no task should have.
        cpuid.retain(|leaf| !(0x4000_0000..0x8000_0000).contains(&leaf.function));
        for leaf in cpuid.as_mut_slice() {
            match (leaf.function, leaf.index) {
                // One processor, number zero; no RDRAND or RDSEED under lockstep.
                (1, _) => {
                    (leaf.ebx, leaf.ecx) = (leaf.ebx & 0xffff | 1 << 16, leaf.ecx & hidden(30))
                }
                (7, 0) => {
                    leaf.ebx &= hidden(18);
                    // No protection keys. `tpause` and `umwait` fault where `rdtsc` does.
                    leaf.ecx &= !(1 << 3) & hidden(5);
                    leaf.edx &= !(1 << 22 | 1 << 24 | 1 << 25);
                    hardening |= if leaf.ebx & 1 << 7 != 0 { CR4_SMEP } else { 0 };
                    hardening |= if leaf.ecx & 1 << 2 != 0 { CR4_UMIP } else { 0 };
                }
                (0xb | 0x1f, _) => leaf.edx = 0,
                (0xd, 0) => {
                    (leaf.eax, leaf.edx) = (leaf.eax & VECTOR_STATE, 0);
                    vector_state = leaf.eax;
                }
                _ => {}
            }
        }
        let cr4 = CR4 | if deterministic { CR4_TRAP_TSC } else { 0 };
        Self { cpuid, vector_state, cr4, hardening }
    }

    /// Sets what no task can change.
    pub fn configure(&self, vcpu: &VcpuFd) -> Result<()> {
        vcpu.set_cpuid2(&self.cpuid).during("describe a guest's processor")?;
        // A back end that reports no vector state gives guests the host's.
        if self.vector_state != 0 {
            let mut registers = kvm_xcrs { nr_xcrs: 1, ..kvm_xcrs::default() };
            registers.xcrs[0].value = self.vector_state.into();
            vcpu.set_xcrs(&registers).during("enable vector registers")?;
        }
        Ok(())
    }

    /// The system registers of a new task, in ring 0.
    pub fn system_registers(&self, root: HostPage, apic_base: u64, hardened: bool) -> kvm_sregs {
        let table = |(base, limit)| kvm_dtable { base, limit, ..kvm_dtable::default() };
        let null = kvm_segment { unusable: 1, ..kvm_segment::default() };
        let tr = kvm_segment {
            base: TSS.0,
            limit: TSS.1.into(),
            selector: TSS_SELECTOR,
            type_: 11,
            present: 1,
            ..kvm_segment::default()
        };
        let (cs, ss) = ring_zero();
        kvm_sregs {
            cs,
            ss,
            ds: null,
            es: null,
            fs: null,
            gs: null,
            ldt: null,
            tr,
            gdt: table(GDT),
            idt: table(IDT),
            cr0: CR0,
            cr3: root.physical(),
            cr4: self.cr4 | if hardened { self.hardening } else { 0 },
            efer: EFER,
            apic_base,
            ..kvm_sregs::default()
        }
    }
}

/// The code and stack segments of ring 0.
pub(crate) fn ring_zero() -> (kvm_segment, kvm_segment) {
    let flat = kvm_segment { limit: u32::MAX, present: 1, s: 1, g: 1, ..kvm_segment::default() };
    (
        kvm_segment { selector: KERNEL_CS, type_: 11, l: 1, ..flat },
        kvm_segment { selector: KERNEL_SS, type_: 3, db: 1, ..flat },
    )
}

pub(crate) fn set_syscall_entry(vcpu: &VcpuFd, entry: u64) -> Result<()> {
    let entries = [
        (MSR_STAR, 0x0023_0010 << 32),
        (MSR_LSTAR, entry),
        // No interrupt ever comes. Under PVM nothing would set their flag again, and only while it
        // is set does KVM show that the exception of an `int3` is pending.
        (MSR_FLAGS_MASK, PROGRAM_FLAGS),
    ];
    set_model_registers(vcpu, entries, "the registers for `syscall`")
}

/// Writes model-specific registers in order. A host that refuses one is said to lack `what`.
pub(crate) fn set_model_registers<const N: usize>(
    vcpu: &VcpuFd,
    values: [(u32, u64); N],
    what: &'static str,
) -> Result<()> {
    let entries = values.map(|(index, data)| kvm_msr_entry { index, data, ..Default::default() });
    let unsupported = || Error::Unsupported(what);
    let msrs = Msrs::from_entries(&entries).map_err(|_| unsupported())?;
    let set = vcpu.set_msrs(&msrs).during("set a guest's registers")?;
    (set == entries.len()).then_some(()).ok_or_else(unsupported)
}

/// Puts the whole XSAVE area in its initial state: parts that the header leaves out are reset.
pub(crate) fn reset_vector_state(vcpu: &VcpuFd) -> Result<()> {
    let mut area = kvm_xsave::default();
    // The x87 control word, MXCSR, and a header that lists the x87 and SSE parts.
    (area.region[0], area.region[6], area.region[128]) = (0x37f, 0x1f80, 3);
    // SAFETY: KVM reads more than this structure only for AMX, which guests are not given.
    unsafe { vcpu.set_xsave(&area) }.during("reset vector registers")
}

#[cfg(test)]
mod tests {
    use kvm_bindings::kvm_cpuid_entry2;

    use super::{CpuId, Model};

    /// Whether a guest is shown RDRAND, RDSEED and WAITPKG on a host that has every feature.
    fn shown(deterministic: bool) -> [bool; 3] {
        let all = kvm_cpuid_entry2 { ebx: !0, ecx: !0, edx: !0, ..Default::default() };
        let host =
            CpuId::from_entries(&[1, 7].map(|function| kvm_cpuid_entry2 { function, ..all }));
        let model = Model::within(host.unwrap(), deterministic);
        let [basic, extended] = model.cpuid.as_slice() else { panic!("a leaf is missing") };
        [basic.ecx >> 30, extended.ebx >> 18, extended.ecx >> 5].map(|bits| bits & 1 != 0)
    }

    #[test]
    fn lockstep_hides_the_instructions_that_would_fault_or_not_repeat() {
        assert_eq!([shown(false), shown(true)], [[true; 3], [false; 3]]);
    }
}
