//! From registers to a handler's typed arguments, and from its result to a register.

use crate::kernel::Context;
use crate::kernel::file::Fd;
use crate::platform::host::Pid;
use crate::platform::{Narrow, Result, UserPtr};

/// Builds `dispatch` and `absent_name` from the rows of [`super::table`].
macro_rules! syscalls {
    ($($level:ident $name:ident $(=> $module:ident::$handler:ident $(, $note:literal)?)?;)*) => {
        pub fn dispatch(
            cx: &mut $crate::kernel::Context,
            number: u32,
            arguments: &[u64; 6],
        ) -> $crate::platform::Result<u64> {
            match number {
                $($(linux_raw_sys::general::$name => {
                    super::handler::Handler::call(super::$module::$handler, cx, arguments)
                })?)*
                _ => super::unlisted(cx, number, arguments),
            }
        }

        /// The name of an absent syscall.
        pub fn absent_name(number: u32) -> Option<&'static str> {
            // One string with a word for each row takes less room than a list of strings.
            const NAMES: &str = concat!($(super::handler::syscalls!(@word $level $name)),*);
            const NUMBERS: &[u32] = &[$(linux_raw_sys::general::$name),*];
            let (name, _) = NAMES.split(' ').zip(NUMBERS).find(|row| *row.1 == number)?;
            name.strip_prefix("__NR_")
        }
    };
    (@word absent $name:ident) => { concat!(stringify!($name), " ") };
    (@word supported $name:ident) => { " " };
    (@word partial $name:ident) => { " " };
}
pub(super) use syscalls;

/// What a handler can take from a register.
pub trait FromRegister {
    fn from_register(register: u64) -> Self;
}

/// What a handler can return.
pub trait IntoRegister {
    fn into_register(self) -> u64;
}

macro_rules! conversions {
    ($($type:ty: $from:expr, $into:expr;)*) => {$(
        impl FromRegister for $type {
            fn from_register(register: u64) -> Self {
                $from(register)
            }
        }

        impl IntoRegister for $type {
            fn into_register(self) -> u64 {
                $into(self)
            }
        }
    )*};
}

conversions! {
    u64: u64::from, u64::from;
    i64: u64::cast_signed, i64::cast_unsigned;
    usize: Narrow::usize, |value| value as u64;
    u32: Narrow::u32, u64::from;
    i32: Narrow::i32, |value| i64::from(value).cast_unsigned();
    Fd: |register: u64| Fd(register.i32()), |Fd(fd)| i32::into_register(fd);
    Pid: |register: u64| Pid(register.i32()), u64::from;
}

impl<T> FromRegister for UserPtr<T> {
    fn from_register(register: u64) -> Self {
        Self::new(register)
    }
}

impl IntoRegister for () {
    fn into_register(self) -> u64 {
        0
    }
}

/// A function that answers a syscall: it takes the context and up to six arguments.
pub trait Handler<Arguments> {
    fn call(self, cx: &mut Context, registers: &[u64; 6]) -> Result<u64>;
}

macro_rules! handlers {
    ($(($($type:ident $index:literal)*))*) => {$(
        impl<Function, R: IntoRegister, $($type: FromRegister),*> Handler<($($type,)*)> for Function
        where
            Function: FnOnce(&mut Context, $($type),*) -> Result<R>,
        {
            // Kept out of the dispatch function, whose frame every syscall pays for.
            #[inline(never)]
            fn call(self, cx: &mut Context, _registers: &[u64; 6]) -> Result<u64> {
                self(cx, $($type::from_register(_registers[$index])),*).map(R::into_register)
            }
        }
    )*};
}

handlers! {
    () (A 0) (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3) (A 0 B 1 C 2 D 3 E 4)
    (A 0 B 1 C 2 D 3 E 4 F 5)
}
