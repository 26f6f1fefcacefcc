//! Starting a program: a [`LoadPlan`] is made while `execve` can still fail, and then carried out
//! in an empty address space, in this guest or a fresh one.

mod format;
mod image;
mod stack;

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};

use linux_raw_sys::general::RLIMIT_STACK;
use seif_abi::boot::Reader;
use seif_abi::process::MAX_TITLE;

use self::format::{Flaw, Format};
use self::image::Image;
pub use self::stack::{argument_room, argument_size};
use super::Context;
use super::file::{Executable, Export, Fd};
use crate::kernel::process::title::Title;
use crate::platform::cpu::{self, FpuState, Registers, SegmentBases};
use crate::platform::{Errno, Result, host};

/// How many scripts may stand before the binary that interprets them, as on Linux.
const MAX_SCRIPTS: usize = 5;
/// Enough of a file for its `#!` line, or for its ELF headers as linkers lay them out.
const HEAD: usize = 1024;

/// A program's arguments, or its environment.
pub type Strings = Vec<Vec<u8>>;

type LoadResult<T> = core::result::Result<T, LoadError>;

/// Why a program cannot start.
pub struct LoadError {
    pub errno: Errno,
    flaw: Option<Flaw>,
    /// The interpreter at fault, if it is not the program itself.
    interpreter: Option<Vec<u8>>,
}

impl From<Errno> for LoadError {
    fn from(errno: Errno) -> Self {
        Self { errno, flaw: None, interpreter: None }
    }
}

impl From<LoadError> for Errno {
    fn from(error: LoadError) -> Self {
        error.errno
    }
}

impl LoadError {
    /// One line for the user.
    #[cold]
    pub fn describe(&self, program: &[u8]) -> String {
        let why = match (self.flaw, self.errno) {
            (Some(flaw), _) => flaw.to_string(),
            (_, Errno::ENOENT | Errno::ENOTDIR) => "not found".into(),
            (_, Errno::EACCES) => "it is not an executable file that the task may read".into(),
            (_, Errno::ELOOP) => "too many links or nested interpreters".into(),
            (_, Errno::E2BIG) => "its arguments and environment are too long".into(),
            (_, Errno::ENOMEM) => "it does not fit in memory".into(),
            (_, Errno::EMFILE) => "too many open files; raise `ulimit -n`".into(),
            (_, Errno(number)) => format!("error {number}"),
        };
        let program = String::from_utf8_lossy(program);
        let Some(path) = &self.interpreter else { return format!("cannot run {program}: {why}") };
        let (path, hint) = match path.strip_suffix(b"\r") {
            Some(path) => (path, " (the #! line ends in a carriage return)"),
            None => (&path[..], ""),
        };
        let path = String::from_utf8_lossy(path);
        format!("cannot run {program}: its interpreter {path}: {why}{hint}")
    }
}

/// A program that has been found and checked.
pub struct LoadPlan {
    /// The path that it was asked for by.
    pub name: Vec<u8>,
    pub args: Strings,
    pub env: Strings,
    program: Image,
    dynamic_loader: Option<Image>,
}

impl LoadPlan {
    /// Follows `file`, opened as `name`, through its `#!` lines to a binary and its loader.
    pub fn new(
        cx: &mut Context,
        mut file: Executable,
        name: Vec<u8>,
        mut args: Strings,
        env: Strings,
    ) -> LoadResult<Self> {
        if args.is_empty() {
            args.push(Vec::new());
        }
        let mut format = recognise(cx, &file)?;
        let mut path = name.clone();
        for _ in 0..=MAX_SCRIPTS {
            match format {
                Format::Script { interpreter, argument } => {
                    (file, format) = open_interpreter(cx, &interpreter)?;
                    let script = core::mem::replace(&mut path, interpreter);
                    args.splice(..1, [path.clone()].into_iter().chain(argument).chain([script]));
                }
                Format::Elf { elf, interpreter } => {
                    let strings = args.iter().chain(&env).chain([&name]);
                    if strings.map(|it| argument_size(it)).sum::<usize>() > argument_room(cx) {
                        return Err(Errno::E2BIG.into());
                    }
                    let dynamic_loader = interpreter.map(|it| open_loader(cx, it)).transpose()?;
                    let path = file.description.file.path(cx).unwrap_or_default();
                    let program = Image::new(path, file, elf);
                    return Ok(Self { name, args, env, program, dynamic_loader });
                }
            }
        }
        Err(Errno::ELOOP.into())
    }

    /// Describes all but the name, arguments and environment, for a fresh guest.
    pub fn export(&self, out: &mut Export) {
        self.program.export(out);
        out.word(self.dynamic_loader.is_some());
        self.dynamic_loader.iter().for_each(|image| image.export(out));
    }

    pub fn import(input: &mut Reader, name: Vec<u8>, args: Strings, env: Strings) -> Option<Self> {
        let program = Image::import(input)?;
        let dynamic_loader = if input.word()? != 0 { Some(Image::import(input)?) } else { None };
        Some(Self { name, args, env, program, dynamic_loader })
    }

    /// What the process will be known by.
    pub fn title(&self) -> Title {
        let arguments = self.args.iter().flat_map(|it| it.iter().chain(&[0]));
        let arguments = arguments.take(MAX_TITLE).copied().collect();
        let (name, program) = (self.last_name().into(), self.program.path.clone());
        Title { name, program, arguments, ..Title::default() }
    }

    fn last_name(&self) -> &[u8] {
        self.name.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    /// Fills the empty address space, and sets the running thread to enter the program.
    pub fn load(self, cx: &mut Context) -> Result {
        let name = self.last_name();
        host::task::note_program(name);
        cx.thread_mut().set_name(name);

        let summary = *self.program.summary();
        let stack_limit = cx.process().limits.soft(RLIMIT_STACK);
        cx.memory.map_stack(stack_limit, summary.executable_stack != 0)?;
        let bias = self.program.map_as_program(&mut cx.memory)?;
        cx.memory.start_heap(summary.end.wrapping_add(bias));
        let (base, rip) = match &self.dynamic_loader {
            Some(loader) => {
                let base = loader.map_anywhere(&mut cx.memory)?;
                (base, loader.summary().entry.wrapping_add(base))
            }
            None => (0, summary.entry.wrapping_add(bias)),
        };
        let (rsp, program) = stack::build(&self, bias, base, cx.random.bytes())?;
        cx.process_mut().program = program;

        *cx.registers_mut() =
            Registers { rsp, rip, rflags: cpu::INITIAL_FLAGS, ..Registers::default() };
        SegmentBases::default().write();
        cx.set_fpu_state(&FpuState::initial());
        Ok(())
    }
}

fn recognise(cx: &mut Context, file: &Executable) -> LoadResult<Format> {
    let mut head = [0; HEAD];
    let len = file.read_at(cx, 0, &mut head)?;
    let size = file.description.file.stat(cx)?.size;
    let read = |offset, len| {
        let mut bytes = vec![0; len];
        (file.read_at(cx, offset, &mut bytes) == Ok(len)).then_some(bytes)
    };
    format::parse(&head[..len], size, read)
        .map_err(|flaw| LoadError { flaw: Some(flaw), ..Errno::ENOEXEC.into() })
}

fn open_interpreter(cx: &mut Context, path: &[u8]) -> LoadResult<(Executable, Format)> {
    let file = cx.file_kinds.open_executable(cx, Fd::CWD, path, 0).map_err(LoadError::from);
    file.and_then(|file| recognise(cx, &file).map(|format| (file, format)))
        .map_err(|error| LoadError { interpreter: Some(path.to_vec()), ..error })
}

fn open_loader(cx: &mut Context, path: Vec<u8>) -> LoadResult<Image> {
    match open_interpreter(cx, &path)? {
        (file, Format::Elf { elf, .. }) => Ok(Image::new(path, file, elf)),
        _ => {
            let flaw = Some(Flaw::Malformed("it is a script, not a dynamic loader"));
            Err(LoadError { errno: Errno::ELIBBAD, flaw, interpreter: Some(path) })
        }
    }
}
