//! The program's memory. A bad address gives `EFAULT`, never a crash.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::mem::MaybeUninit;

use linux_raw_sys::general::PATH_MAX;
use seif_abi::layout::{PAGE, RUNTIME_END, USER_END};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::cpu::faultable;
use super::{Errno, Narrow, Result};

/// An address that the program gave. Nothing about it has been checked.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct UserPtr<T = u8>(u64, PhantomData<fn() -> T>);

impl<T> Clone for UserPtr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for UserPtr<T> {}

impl<T> UserPtr<T> {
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

    pub const fn cast<U>(self) -> UserPtr<U> {
        UserPtr::new(self.0)
    }

    /// The address `count` values further on.
    pub const fn add(self, count: usize) -> Self {
        Self::new(self.0.wrapping_add(count.wrapping_mul(size_of::<T>()) as u64))
    }

    /// Fails unless `len` bytes from here end at or below `end`.
    pub(super) fn check_range(self, len: usize, end: u64) -> Result {
        let inside = len == 0 || self.0.saturating_add(len as u64) <= end;
        if inside { Ok(()) } else { Err(Errno::EFAULT) }
    }

    /// Copies `count` values out. Reading may reach into the runtime's image, where the vDSO is.
    ///
    /// # Safety
    ///
    /// `to` must be valid for writing that many values.
    unsafe fn copy_to(self, to: *mut T, count: usize) -> Result {
        let len = count * size_of::<T>();
        self.check_range(len, RUNTIME_END)?;
        // SAFETY: the caller vouches for the destination.
        unsafe { faultable::copy(to.cast(), self.0 as *const u8, len) }
    }
}

impl<T: FromBytes> UserPtr<T> {
    pub fn read(self) -> Result<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: `value` has room for one, and any bytes are a `T`.
        unsafe {
            self.copy_to(value.as_mut_ptr(), 1)?;
            Ok(value.assume_init())
        }
    }

    /// Reads an argument that may be null.
    pub fn read_optional(self) -> Result<Option<T>> {
        (!self.is_null()).then(|| self.read()).transpose()
    }

    pub fn read_slice(self, into: &mut [T]) -> Result {
        // SAFETY: the count is that of `into`, and any bytes are a `T`.
        unsafe { self.copy_to(into.as_mut_ptr(), into.len()) }
    }

    /// Reads `count` values, or fails with `ENOMEM` if the runtime's heap cannot hold them.
    pub fn read_vec(self, count: usize) -> Result<Vec<T>> {
        let mut values = Vec::<T>::new();
        values.try_reserve_exact(count).map_err(|_| Errno::ENOMEM)?;
        // SAFETY: the room was reserved, and any bytes are a `T`.
        unsafe {
            self.copy_to(values.as_mut_ptr(), count)?;
            values.set_len(count);
        }
        Ok(values)
    }
}

impl<T: IntoBytes + Immutable> UserPtr<T> {
    pub fn write(self, value: T) -> Result {
        self.write_slice(&[value])
    }

    /// Writes a result that the program may have declined with a null.
    pub fn write_optional(self, value: T) -> Result {
        if self.is_null() { Ok(()) } else { self.write(value) }
    }

    pub fn write_slice(self, from: &[T]) -> Result {
        let bytes = from.as_bytes();
        self.check_range(bytes.len(), USER_END)?;
        // SAFETY: the runtime keeps nothing below `USER_END`.
        unsafe { faultable::copy(self.0 as *mut u8, bytes.as_ptr(), bytes.len()) }
    }
}

impl UserPtr<u8> {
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

    /// Reads a C string shorter than `PATH_MAX`.
    pub fn read_path(self) -> Result<Vec<u8>> {
        self.read_string(PATH_MAX as usize - 1)
    }

    /// Copies `len` bytes here from elsewhere in the program's memory.
    pub fn copy_from(self, from: Self, len: usize) -> Result {
        self.check_range(len, USER_END).and(from.check_range(len, RUNTIME_END))?;
        // SAFETY: the runtime keeps nothing below `USER_END`.
        unsafe { faultable::copy(self.0 as *mut u8, from.0 as *const u8, len) }
    }

    /// Writes `byte`, `len` times.
    pub fn fill(self, byte: u8, len: usize) -> Result {
        let chunk = [byte; 512];
        (0..len)
            .step_by(chunk.len())
            .try_for_each(|done| self.add(done).write_slice(&chunk[..chunk.len().min(len - done)]))
    }
}

/// Atomic access to a futex word, which the program may be changing on another vCPU. A word that is
/// not aligned gives `EINVAL`.
impl UserPtr<u32> {
    pub fn load(self) -> Result<u32> {
        faultable::load(self.aligned(RUNTIME_END)?)
    }

    /// Replaces the word by what `change` makes of it, and returns the old value. If `change` gives
    /// `None`, nothing is written.
    pub fn update(self, change: impl Fn(u32) -> Option<u32>) -> Result<u32> {
        let word = self.aligned(USER_END)?;
        let mut old = faultable::load(word)?;
        while let Some(new) = change(old) {
            // SAFETY: the runtime keeps nothing below `USER_END`.
            match unsafe { faultable::compare_exchange(word, old, new) }? {
                found if found == old => break,
                found => old = found,
            }
        }
        Ok(old)
    }

    fn aligned(self, end: u64) -> Result<*mut u32> {
        if !self.0.is_multiple_of(size_of::<u32>() as u64) {
            return Err(Errno::EINVAL);
        }
        self.check_range(size_of::<u32>(), end).map(|()| self.0 as *mut u32)
    }
}
