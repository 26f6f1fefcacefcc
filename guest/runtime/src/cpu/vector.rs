//! Floating-point and vector registers, in the standard format of `xsave`.

use core::arch::asm;

use super::context;
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::num::Narrow;
use crate::user::{Plain, Ptr, plain};

/// x87, SSE, AVX, AVX-512 and APX. AMX is left out, as Linux leaves it until a program asks.
const KNOWN: u64 = 0b1110_0111 | 1 << 19;
/// The components that fit in the first [`SHORT`] bytes.
const UP_TO_AVX: u64 = 0b111;
const X87_AND_SSE: u64 = 0b11;
/// The sizes of the format up to AVX, and up to AVX-512 on the processors where it is longest.
/// CPUID is no guide, since some hosts run guests with more in XCR0 than they were given.
const SHORT: usize = 832;
const LONG: usize = 2688;
const LEGACY: usize = 512;
/// The marks by which a signal frame says that it has more than the legacy area.
const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

static COMPONENTS: GlobalCell<u64> = GlobalCell::new(0);

fn components() -> u64 {
    if COMPONENTS.get() == 0 {
        let low: u32;
        // SAFETY: the host enables XSAVE.
        unsafe { asm!("xgetbv", in("ecx") 0, out("eax") low, out("edx") _, options(nostack)) }
        COMPONENTS.set(u64::from(low) & KNOWN);
    }
    COMPONENTS.get()
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Vector {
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

plain!(Vector);

impl Vector {
    /// The state that a program, and a signal handler, starts with.
    pub fn initial() -> Self {
        Self { control: 0x37f, mxcsr: 0x1f80, ..Self::zeroed() }
    }

    /// The running thread's, as its program left it.
    pub fn of_program() -> Self {
        let mut vector = Self::zeroed();
        vector.save();
        // SAFETY: the context is the running thread's, and nothing else refers to this field.
        vector.xmm = unsafe { (*context()).xmm };
        vector.present |= X87_AND_SSE;
        vector
    }

    /// Makes this the state that the running thread's program gets back.
    pub fn give_to_program(&self) {
        // SAFETY: as in `of_program`.
        unsafe { (*context()).xmm = self.xmm };
        self.restore();
    }

    pub(super) fn save(&mut self) {
        // SAFETY: `self` is aligned, and long enough for these components.
        unsafe {
            asm!("xsave64 [{}]", in(reg) self, in("rax") components(), in("edx") 0, options(nostack));
        }
    }

    pub(super) fn restore(&self) {
        // SAFETY: the header and MXCSR come from `xsave`, or were checked. The runtime does no
        // floating-point arithmetic for the control words to affect.
        unsafe {
            asm!("xrstor64 [rdi]", in("rdi") self, in("rax") components(), in("edx") 0,
                clobber_abi("C"), options(nostack));
        }
    }

    fn len() -> usize {
        if components() & !UP_TO_AVX == 0 { SHORT } else { LONG }
    }

    /// The room that the state takes in a signal frame.
    pub fn frame_len() -> u64 {
        (Self::len() + size_of::<u32>()) as u64
    }

    /// The condition bits of the x87 and SSE exceptions that are raised and not masked.
    pub fn exceptions(&self) -> [u32; 2] {
        [u32::from(self.status & !self.control), self.mxcsr & !(self.mxcsr >> 7)]
    }

    /// Writes the state into a signal frame.
    pub fn write_to(mut self, frame: Ptr) -> Result {
        let (len, whole) = (Self::len() as u64, Self::frame_len());
        self.software[..5].copy_from_slice(&[
            MAGIC[0],
            whole.u32(),
            components().u32(),
            0,
            len.u32(),
        ]);
        frame.write_slice(&self.bytes()[..Self::len()])?;
        frame.add(Self::len()).cast().write(MAGIC[1])
    }

    /// Reads the state from a signal frame, which the program may have changed or made up.
    pub fn read_from(frame: Ptr) -> Result<Self> {
        let mut vector = Self::zeroed();
        frame.read_slice(&mut vector.bytes()[..LEGACY])?;
        if vector.software[0] == MAGIC[0] {
            frame.add(LEGACY).read_slice(&mut vector.bytes()[LEGACY..Self::len()])?;
        } else {
            vector.present = X87_AND_SSE;
        }
        let valid = vector.present & !components() == 0
            && vector.header == [0; 7]
            && vector.mxcsr >> 16 == 0;
        if valid { Ok(vector) } else { Err(Errno::EINVAL) }
    }

    fn bytes(&mut self) -> &mut [u8; LONG] {
        const { assert!(size_of::<Self>() == LONG) };
        // SAFETY: the type is that long, has no padding, and any bytes are a value of it.
        unsafe { &mut *core::ptr::from_mut(self).cast() }
    }
}
