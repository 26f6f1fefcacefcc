//! Floating-point and vector registers, in the standard format of `xsave`.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::stack::current_area;
use super::vcpu::block;
use crate::platform::{Errno, Guard, Narrow, Result, UserPtr};

/// x87, SSE, AVX, AVX-512 and APX. AMX is left out, as Linux leaves it until a program asks.
const KNOWN: u64 = 0b1110_0111 | 1 << 19;
/// The components that fit in the first [`SHORT`] bytes.
const UP_TO_AVX: u64 = 0b111;
const X87_AND_SSE: u64 = 0b11;
/// The sizes of the format up to AVX, and up to AVX-512 on the processors where it is longest.
/// CPUID is no guide, since some hosts run guests with more in XCR0 than they were given.
const SHORT: usize = 832;
const LONG: usize = 2688;
/// The size of the part that `fxsave` knew.
const LEGACY: usize = 512;
/// The marks by which a signal frame says that it has more than the legacy area.
const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

/// The components that are saved, as a mask for `xsave`.
fn components() -> u64 {
    if block().fpu_components.load(Relaxed) == 0 {
        let low: u32;
        // SAFETY: the host enables XSAVE.
        unsafe { asm!("xgetbv", in("ecx") 0, out("eax") low, out("edx") _, options(nostack)) }
        block().fpu_components.store(u64::from(low) & KNOWN, Relaxed);
    }
    block().fpu_components.load(Relaxed)
}

/// How many bytes of an [`XsaveArea`] those components use.
fn used_len() -> usize {
    if components() & !UP_TO_AVX == 0 { SHORT } else { LONG }
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C, align(64))]
struct XsaveArea {
    control: u16,
    status: u16,
    x87_header: [u32; 5],
    mxcsr: u32,
    mxcsr_mask: u32,
    x87: [u128; 8],
    xmm: [u128; 16],
    reserved: [u64; 6],
    /// Linux's `_fpx_sw_bytes`.
    software: [u32; 12],
    present: u64,
    header: [u64; 7],
    extended: [u8; LONG - LEGACY - 64],
}

/// A thread's floating-point and vector registers, in a form that `xrstor` accepts.
#[repr(transparent)]
pub struct FpuState(XsaveArea);

impl<K> Guard<K> {
    /// The running thread's state, as its program left it.
    pub fn fpu_state(&self) -> FpuState {
        let mut state = FpuState(XsaveArea::new_zeroed());
        state.save();
        // SAFETY: the area is the running thread's, and no reference to this field is ever made.
        state.0.xmm = unsafe { (*current_area()).xmm };
        state.0.present |= X87_AND_SSE;
        state
    }

    /// Makes `state` what the running thread's program gets back.
    pub fn set_fpu_state(&mut self, state: &FpuState) {
        // SAFETY: as in `fpu_state`.
        unsafe { (*current_area()).xmm = state.0.xmm };
        state.restore();
    }
}

impl FpuState {
    /// The state that a program, and a signal handler, starts with.
    pub fn initial() -> Self {
        Self(XsaveArea { control: 0x37f, mxcsr: 0x1f80, ..XsaveArea::new_zeroed() })
    }

    pub(super) fn save(&mut self) {
        // SAFETY: `self` is aligned, and long enough for these components.
        unsafe {
            asm!("xsave64 [{}]", in(reg) self, in("rax") components(), in("edx") 0, options(nostack));
        }
    }

    pub(super) fn restore(&self) {
        // SAFETY: the header and MXCSR come from `xsave`, or were checked. The registers that
        // change are declared, and nothing in the runtime relies on the rounding mode.
        unsafe {
            asm!("xrstor64 [rdi]", in("rdi") self, in("rax") components(), in("edx") 0,
                clobber_abi("C"), options(nostack));
        }
    }

    /// The condition bits of the x87 exceptions that are raised and not masked.
    pub fn x87_exceptions(&self) -> u32 {
        u32::from(self.0.status & !self.0.control)
    }

    /// The same for SSE.
    pub fn sse_exceptions(&self) -> u32 {
        self.0.mxcsr & !(self.0.mxcsr >> 7)
    }

    /// The room that a state takes in a signal frame.
    pub fn frame_len() -> u64 {
        (used_len() + size_of::<u32>()) as u64
    }

    /// Writes the state into a signal frame.
    pub fn write_to(&mut self, frame: UserPtr) -> Result {
        let len = used_len();
        let description = [MAGIC[0], Self::frame_len().u32(), components().u32(), 0, len.u32()];
        self.0.software[..description.len()].copy_from_slice(&description);
        frame.write_slice(&self.0.as_bytes()[..len])?;
        frame.add(len).cast().write(MAGIC[1])
    }

    /// Reads a state from a signal frame, which the program may have changed or made up.
    pub fn read_from(frame: UserPtr) -> Result<Self> {
        let mut area = XsaveArea::new_zeroed();
        frame.read_slice(&mut area.as_mut_bytes()[..LEGACY])?;
        if area.software[0] == MAGIC[0] {
            frame.add(LEGACY).read_slice(&mut area.as_mut_bytes()[LEGACY..used_len()])?;
        } else {
            area.present = X87_AND_SSE;
        }
        let valid =
            area.present & !components() == 0 && area.header == [0; 7] && area.mxcsr >> 16 == 0;
        if valid { Ok(Self(area)) } else { Err(Errno::EINVAL) }
    }
}
