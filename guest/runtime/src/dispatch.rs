//! From a syscall's registers to its handler, and back.

use alloc::vec::Vec;

use seif_abi::task::note;

use crate::errno::{Errno, Result};
use crate::global::Global;
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{cpu, gate, host, table, thread};

/// The most unimplemented syscalls that one task reports.
const MAX_REPORTED: usize = 256;

static REPORTED: Global<Vec<u32>> = Global::new(Vec::new());

/// Answers the syscall in the current thread's frame.
pub extern "C" fn syscall() {
    let (number, arguments) = cpu::with_frame(|frame| {
        (frame.rax.u32(), [frame.rdi, frame.rsi, frame.rdx, frame.r10, frame.r8, frame.r9])
    });
    let result = table::dispatch(number, &arguments);
    match result {
        Err(Errno::RESTART) => {}
        Err(Errno::ALWAYS_RESTART) => rewind(),
        _ => cpu::with_frame(|frame| frame.rax = result.unwrap_or_else(Errno::into_register)),
    }
    thread::before_return(result == Err(Errno::RESTART));
}

/// Has the program make the syscall in the frame again.
pub fn rewind() {
    const INSTRUCTION_LEN: u64 = 2;
    cpu::with_frame(|frame| frame.rip -= INSTRUCTION_LEN);
}

/// Answers a number that has no handler in the table.
#[cold]
pub fn unlisted(number: u32, arguments: &[u64; 6]) -> Result<u64> {
    if number == seif_abi::gate::SYSCALL {
        return gate::find(arguments[0]);
    }
    let mut reported = REPORTED.borrow_mut();
    if !reported.contains(&number) && reported.len() < MAX_REPORTED {
        reported.push(number);
        let name = table::ABSENT.split(' ').zip(table::ABSENT_NUMBERS).find(|row| *row.1 == number);
        let name = match name {
            Some((name, _)) => name.trim_start_matches("__NR_").into(),
            None => alloc::format!("syscall_{number}"),
        };
        host::note(note::UNIMPLEMENTED, number.into(), name.as_bytes());
    }
    Err(Errno::ENOSYS)
}

/// Builds the dispatch function from the rows of [`crate::table`].
macro_rules! syscalls {
    ($($level:ident $name:ident $(=> $($path:ident)::+ $(, $note:literal)?)?;)*) => {
        pub const ABSENT: &str = concat!($($crate::dispatch::syscalls!(@name $level $name)),*);

        pub const ABSENT_NUMBERS: &[u32] = &[$(linux_raw_sys::general::$name),*];

        pub fn dispatch(number: u32, arguments: &[u64; 6]) -> $crate::errno::Result<u64> {
            match number {
                $($(linux_raw_sys::general::$name => {
                    $crate::dispatch::Handler::answer($crate::$($path)::+, arguments)
                })?)*
                _ => $crate::dispatch::unlisted(number, arguments),
            }
        }
    };
    (@name absent $name:ident) => { concat!(stringify!($name), " ") };
    (@name supported $name:ident) => { " " };
    (@name partial $name:ident) => { " " };
}
pub(crate) use syscalls;

/// What a handler can take from a register.
pub trait Argument {
    fn from_register(register: u64) -> Self;
}

/// What a handler can return.
pub trait Value {
    fn into_register(self) -> u64;
}

macro_rules! integers {
    ($($type:ty: $from:expr, $into:expr;)*) => {$(
        impl Argument for $type {
            fn from_register(register: u64) -> Self {
                $from(register)
            }
        }

        impl Value for $type {
            fn into_register(self) -> u64 {
                $into(self)
            }
        }
    )*};
}

integers! {
    u64: u64::from, u64::from;
    i64: u64::cast_signed, i64::cast_unsigned;
    usize: Narrow::usize, |value| value as u64;
    u32: Narrow::u32, u64::from;
    i32: Narrow::i32, |value| i64::from(value).cast_unsigned();
}

impl<T> Argument for Ptr<T> {
    fn from_register(register: u64) -> Self {
        Self::new(register)
    }
}

impl Value for () {
    fn into_register(self) -> u64 {
        0
    }
}

/// A function that answers a syscall.
pub trait Handler<Arguments> {
    fn answer(self, registers: &[u64; 6]) -> Result<u64>;
}

macro_rules! handlers {
    ($(($($type:ident $index:literal)*))*) => {$(
        impl<Function, R: Value, $($type: Argument),*> Handler<($($type,)*)> for Function
        where
            Function: FnOnce($($type),*) -> Result<R>,
        {
            // Kept out of the dispatch function, whose frame every syscall pays for.
            #[inline(never)]
            fn answer(self, _registers: &[u64; 6]) -> Result<u64> {
                self($($type::from_register(_registers[$index])),*).map(Value::into_register)
            }
        }
    )*};
}

handlers! {
    () (A 0) (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3) (A 0 B 1 C 2 D 3 E 4)
    (A 0 B 1 C 2 D 3 E 4 F 5)
}
