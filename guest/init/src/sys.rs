//! What a C library would provide. All `unsafe` code is here.

use core::arch::{asm, global_asm};
use core::ffi::CStr;
use core::marker::PhantomData;
use core::{mem, ptr, slice};

pub const EAGAIN: usize = 11;
pub const POLLIN: i16 = 1;
pub const POLLOUT: i16 = 4;
pub const O_RDONLY: usize = 0;
pub const O_RDWR: usize = 2;
/// `O_WRONLY | O_CREAT | O_TRUNC`.
pub const O_REPLACE: usize = 0o1101;
const O_NONBLOCK: usize = 0o4000;
const O_CLOEXEC: usize = 0o2_000_000;

/// The error is an `errno`.
pub type Result<T = usize> = core::result::Result<T, usize>;

/// An open descriptor.
pub struct Fd(usize);

/// Stdin, stdout and stderr.
pub static STDIO: [Fd; 3] = [Fd(0), Fd(1), Fd(2)];

/// A pointer to a C string, or null, as in `argv`.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct Arg<'a>(usize, PhantomData<&'a CStr>);

/// The runtime's function for IFC calls. `seif_abi::gate` has its numbers and layouts, which never
/// change.
pub struct Gate(unsafe extern "C" fn(call: *const [usize; 12], reply: *mut [usize; 6]));

/// A `struct pollfd`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Watch {
    fd: i32,
    events: i16,
    found: i16,
}

global_asm!(
    ".globl _start, memcpy, memset, memcmp, bcmp, strlen, rust_eh_personality, _Unwind_Resume",
    "_start:",
    "    mov rdi, rsp",
    "    call {start}",
    "memcpy:",
    "    mov rax, rdi",
    "    mov rcx, rdx",
    "    rep movsb",
    "    ret",
    "memset:",
    "    mov rcx, rdx",
    "    mov rdx, rdi",
    "    mov eax, esi",
    "    rep stosb",
    "    mov rax, rdx",
    "    ret",
    "memcmp:",
    "bcmp:",
    "    mov rcx, rdx",
    "    xor eax, eax",
    "    repe cmpsb",
    "    seta al",
    "    sbb eax, 0",
    "    ret",
    "strlen:",
    "    or rcx, -1",
    "    xor eax, eax",
    "    repne scasb",
    "    not rcx",
    "    lea rax, [rcx - 1]",
    "    ret",
    "rust_eh_personality:",
    "_Unwind_Resume:",
    "    ud2",
    start = sym start,
);

#[cfg(not(feature = "lint"))]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit(125)
}

/// # Safety
/// `stack` is the one that a process starts with.
unsafe extern "C" fn start(stack: *const usize) -> ! {
    // SAFETY: it holds a count, the arguments, a null, the variables and a null, and stays as it is.
    let (args, env) = unsafe {
        let args = slice::from_raw_parts(stack.add(1).cast::<Arg>(), *stack);
        let env = args.as_ptr().add(args.len() + 1);
        (
            args,
            slice::from_raw_parts(env, (0..).take_while(|&at| (*env.add(at)).0 != 0).count() + 1),
        )
    };
    exit(crate::main(args, env))
}

/// # Safety
/// Each address must be valid for what the call does with it.
unsafe fn call(number: usize, given: &[usize]) -> Result {
    let mut args = [0; 6];
    let result;
    args[..given.len()].copy_from_slice(given);
    // SAFETY: the caller vouches for the arguments, and the kernel changes only these registers.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    checked(result)
}

fn checked(result: usize) -> Result {
    if result > 4096_usize.wrapping_neg() { Err(result.wrapping_neg()) } else { Ok(result) }
}

/// Makes a call whose only addresses are those of the references that it is given here.
macro_rules! syscall {
    ($number:literal $(, $arg:expr)*) => {
        // SAFETY: each address is that of a live reference, of the size and mutability needed.
        unsafe { call($number, &[$($arg),*]) }
    };
}

fn at<T: ?Sized>(value: &T) -> usize {
    ptr::from_ref(value).expose_provenance()
}

fn at_mut<T: ?Sized>(value: &mut T) -> usize {
    ptr::from_mut(value).expose_provenance()
}

impl<'a> Arg<'a> {
    pub fn new(text: &'a CStr) -> Self {
        Self(at(text), PhantomData)
    }

    pub fn text(self) -> Option<&'a CStr> {
        // SAFETY: it is null or came from a C string that is still borrowed.
        (self.0 != 0).then(|| unsafe { CStr::from_ptr(ptr::with_exposed_provenance(self.0)) })
    }
}

impl Fd {
    pub fn open(path: &CStr, flags: usize) -> Result<Self> {
        syscall!(2, at(path), flags | O_CLOEXEC, 0o666).map(Self)
    }

    /// The end to read from, and the end to write to.
    pub fn pipe() -> Result<[Self; 2]> {
        let mut ends = [0_u32; 2];
        syscall!(293, at_mut(&mut ends), O_CLOEXEC)?;
        Ok(ends.map(|end| Self(end as usize)))
    }

    /// One that is readable while a `SIGCHLD` is pending.
    pub fn child_signals() -> Result<Self> {
        const SIGCHLD: u64 = 17;
        let set = 1_u64 << (SIGCHLD - 1);
        syscall!(289, usize::MAX, at(&set), 8, O_CLOEXEC | O_NONBLOCK).map(Self)
    }

    pub fn nonblocking(self) -> Result<Self> {
        const F_SETFL: usize = 4;
        syscall!(72, self.0, F_SETFL, O_NONBLOCK).and(Ok(self))
    }

    pub fn read(&self, into: &mut [u8]) -> Result {
        syscall!(0, self.0, at_mut(into), into.len())
    }

    pub fn write(&self, bytes: &[u8]) -> Result {
        syscall!(1, self.0, at(bytes), bytes.len())
    }

    pub fn write_all(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes)?..];
        }
        Ok(())
    }

    /// How many bytes wait to be read.
    pub fn available(&self) -> Result {
        const FIONREAD: usize = 0x541b;
        let mut count = 0_u32;
        syscall!(16, self.0, FIONREAD, at_mut(&mut count)).and(Ok(count as usize))
    }

    pub fn copy_to(&self, other: &Self) -> Result {
        syscall!(33, self.0, other.0)
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        let _ = syscall!(3, self.0);
    }
}

impl Gate {
    pub const BUDGET: usize = 4100;

    pub fn find() -> Result<Self> {
        let address = ptr::with_exposed_provenance::<()>(syscall!(0x5e1f, 1)?);
        // SAFETY: that call gives the address of such a function, which clones keep.
        Ok(Self(unsafe { mem::transmute::<*const (), unsafe extern "C" fn(_, _)>(address) }))
    }

    /// Sends a message at this task's own label.
    pub fn send(&self, to: usize, data: &[u8]) -> Result<()> {
        const SEND: usize = 0x20;
        let (call, mut reply) = ([SEND, 0, to, 0, 0, at(data), data.len(), 0, 0, 0, 0, 0], [0; 6]);
        // SAFETY: both have the gate's layouts, and the call only reads `data`.
        unsafe { self.0(&raw const call, &raw mut reply) };
        if reply[0] == 0 { Ok(()) } else { Err(reply[0]) }
    }
}

impl Watch {
    /// With no descriptor, it is never ready.
    pub fn new(fd: Option<&Fd>, events: i16) -> Self {
        Self { fd: fd.and_then(|fd| fd.0.try_into().ok()).unwrap_or(-1), events, found: 0 }
    }

    pub fn is_ready(self) -> bool {
        self.found != 0
    }
}

pub fn poll(watches: &mut [Watch], milliseconds: Option<usize>) {
    // After a failure none is ready.
    let _ = syscall!(7, at_mut(watches), watches.len(), milliseconds.unwrap_or(usize::MAX));
}

/// Memory that costs nothing until it is touched, and is never freed.
pub fn allocate(len: usize) -> Result<&'static mut [u8]> {
    const READ_WRITE: usize = 3;
    const PRIVATE_ANONYMOUS: usize = 0x22;
    let address = syscall!(9, 0, len, READ_WRITE, PRIVATE_ANONYMOUS, usize::MAX)?;
    // SAFETY: the mapping is new, zeroed and this long.
    Ok(unsafe { slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(address), len) })
}

/// Blocks all signals, or none.
pub fn block_signals(all: bool) {
    const SIG_SETMASK: usize = 2;
    let set = if all { u64::MAX } else { 0 };
    let _ = syscall!(14, SIG_SETMASK, at(&set), 0, 8);
}

pub fn new_session() -> Result {
    syscall!(112)
}

pub fn signal_group(leader: usize, signal: u8) -> Result {
    syscall!(62, leader.wrapping_neg(), signal.into())
}

pub fn make_folder(path: &CStr) -> Result {
    syscall!(83, at(path), 0o777)
}

/// The id and wait status of a child that has ended, if there is one.
pub fn reap() -> Option<(usize, u32)> {
    const WNOHANG: usize = 1;
    let mut status = 0_u32;
    let child = syscall!(61, usize::MAX, at_mut(&mut status), WNOHANG).ok();
    child.filter(|&child| child != 0).map(|child| (child, status))
}

/// It returns only with an error. Both lists end in a null.
pub fn execute(path: &CStr, args: &[Arg], env: &[Arg]) -> usize {
    assert!([args, env].iter().all(|list| list.last().is_some_and(|last| last.0 == 0)));
    syscall!(59, at(path), at(args), at(env)).err().unwrap_or_default()
}

/// As `vfork`: runs `child` in a new process that borrows this one's memory, and waits until that
/// has executed a program or has returned its exit status.
pub fn spawn(mut child: &mut dyn FnMut() -> u8) -> Result {
    extern "C" fn enter(child: &mut &mut dyn FnMut() -> u8) -> ! {
        exit(child())
    }
    const VM_VFORK_SIGCHLD: usize = 0x100 | 0x4000 | 17;
    let result;
    // SAFETY: this thread stands still meanwhile, and the child goes on below its stack pointer and
    // red zone, as a call would. It never returns.
    unsafe {
        asm!(
            "lea rsi, [rsp - 128]",
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov rdi, r9",
            "call {enter}",
            "2:",
            enter = sym enter,
            inlateout("rax") 56_usize => result,
            in("rdi") VM_VFORK_SIGCHLD, in("r9") &raw mut child,
            out("rsi") _, out("rcx") _, out("r11") _,
        );
    }
    checked(result)
}

pub fn exit(status: u8) -> ! {
    loop {
        let _ = syscall!(231, status.into());
    }
}
