//! The program's memory. A bad address gives `EFAULT`, never a crash.
//!
//! A buffer that only the host needs is better passed to it as it is: see [`Ptr::address`].

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use linux_raw_sys::general;
use seif_abi::layout::{PAGE, RUNTIME_END, USER_END};

use crate::cpu;
use crate::errno::{Errno, Result};
use crate::num::Narrow;

/// A type for which any bytes are a value. Declare more with [`plain!`].
///
/// # Safety
///
/// Every bit pattern must be valid.
pub unsafe trait Plain: Copy {
    /// The value whose bytes are all zero.
    fn zeroed() -> Self {
        // SAFETY: every bit pattern is valid.
        unsafe { core::mem::zeroed() }
    }
}

/// Declares `repr(C)` types [`Plain`]. They must hold only integers and raw pointers.
macro_rules! plain {
    ($($type:ty),* $(,)?) => {$(
        // SAFETY: the type holds only integers and raw pointers.
        unsafe impl $crate::user::Plain for $type {}
    )*};
}
pub(crate) use plain;

plain!(u8, u16, u32, u64, usize, i16, i32, i64, general::timespec, general::timeval, IoVec);
plain!(general::itimerspec, seif_abi::Call, seif_abi::Reply);

// SAFETY: an array has no bytes but its elements'.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

// SAFETY: it is a `u64`.
unsafe impl<T> Plain for Ptr<T> {}

/// An address that the program gave.
#[repr(transparent)]
pub struct Ptr<T = u8>(u64, PhantomData<T>);

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

impl<T> Ptr<T> {
    pub const NULL: Self = Self::new(0);

    pub const fn new(address: u64) -> Self {
        Self(address, PhantomData)
    }

    pub const fn address(self) -> u64 {
        self.0
    }

    pub const fn is_null(self) -> bool {
        self.0 == 0
    }

    pub const fn cast<U>(self) -> Ptr<U> {
        Ptr::new(self.0)
    }

    /// The address `count` values further on.
    pub const fn add(self, count: usize) -> Self {
        Self::new(self.0.wrapping_add(count.wrapping_mul(size_of::<T>()) as u64))
    }
}

impl<T: Plain> Ptr<T> {
    pub fn read(self) -> Result<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: `value` has room for the bytes, and any bytes are a `T`.
        unsafe {
            copy_in(value.as_mut_ptr().cast(), self.0, size_of::<T>())?;
            Ok(value.assume_init())
        }
    }

    pub fn write(self, value: T) -> Result {
        self.write_slice(&[value])
    }

    /// Reads an argument that may be null.
    pub fn read_optional(self) -> Result<Option<T>> {
        (!self.is_null()).then(|| self.read()).transpose()
    }

    /// Writes a result that the program may have declined with a null.
    pub fn write_optional(self, value: T) -> Result {
        if self.is_null() { Ok(()) } else { self.write(value) }
    }

    pub fn read_slice(self, into: &mut [T]) -> Result {
        // SAFETY: the length is that of `into`, and any bytes are a `T`.
        unsafe { copy_in(into.as_mut_ptr().cast(), self.0, size_of_val(into)) }
    }

    pub fn write_slice(self, from: &[T]) -> Result {
        let len = size_of_val(from);
        check_range(self.0, len, USER_END)?;
        // SAFETY: `from` is that long, and the runtime keeps nothing below `USER_END`.
        unsafe { cpu::copy(self.0 as *mut u8, from.as_ptr().cast(), len) }
    }

    /// Reads `count` values, or fails with `ENOMEM` if the runtime's heap cannot hold them.
    pub fn read_vec(self, count: usize) -> Result<Vec<T>> {
        let mut values = Vec::<T>::new();
        values.try_reserve_exact(count).map_err(|_| Errno::ENOMEM)?;
        // SAFETY: the room was reserved, and any bytes are a `T`.
        unsafe {
            copy_in(values.as_mut_ptr().cast(), self.0, count * size_of::<T>())?;
            values.set_len(count);
        }
        Ok(values)
    }
}

impl Ptr<u8> {
    /// Reads a C string without its NUL, or fails with `ENAMETOOLONG` if it has over `limit` bytes.
    pub fn read_string(self, limit: usize) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        let mut chunk = [0; 128];
        loop {
            let at = self.add(string.len());
            let len = chunk.len().min((PAGE - at.0 % PAGE).usize());
            at.read_slice(&mut chunk[..len])?;
            let end = chunk[..len].iter().position(|&byte| byte == 0);
            string.extend_from_slice(&chunk[..end.unwrap_or(len)]);
            if string.len() > limit {
                return Err(Errno::ENAMETOOLONG);
            }
            if end.is_some() {
                return Ok(string);
            }
        }
    }

    /// Writes `len` zeros.
    pub fn clear(self, len: usize) -> Result {
        let zeros = [0; 512];
        (0..len)
            .step_by(zeros.len())
            .try_for_each(|done| self.add(done).write_slice(&zeros[..zeros.len().min(len - done)]))
    }

    /// Reads a C string shorter than `PATH_MAX`.
    pub fn read_path(self) -> Result<Vec<u8>> {
        self.read_string(general::PATH_MAX as usize - 1)
    }
}

/// Linux's `struct iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct IoVec {
    pub base: Ptr,
    pub len: usize,
}

impl Ptr<IoVec> {
    /// Reads the list of a `readv` or the like, with Linux's checks on its count and lengths.
    pub fn read_iovecs(self, count: usize) -> Result<Vec<IoVec>> {
        if count > general::UIO_MAXIOV as usize {
            return Err(Errno::EINVAL);
        }
        let list = self.read_vec(count)?;
        let total = list.iter().try_fold(0_isize, |sum, part| sum.checked_add_unsigned(part.len));
        total.map(|_| list).ok_or(Errno::EINVAL)
    }
}

fn check_range(address: u64, len: usize, end: u64) -> Result {
    if len == 0 || address.saturating_add(len as u64) <= end { Ok(()) } else { Err(Errno::EFAULT) }
}

/// Reading may reach into the runtime's image, where the vDSO is.
unsafe fn copy_in(to: *mut u8, from: u64, len: usize) -> Result {
    check_range(from, len, RUNTIME_END)?;
    // SAFETY: the caller vouches for `to`.
    unsafe { cpu::copy(to, from as *const u8, len) }
}
