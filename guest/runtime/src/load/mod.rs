//! Starting a program: a [`Plan`] is made while `execve` can still fail, and then carried out in
//! an empty address space, in this guest or a fresh one.

mod format;
mod image;
mod stack;

use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};

use linux_raw_sys::general::AT_FDCWD;
use seif_abi::boot::{Reader, Writer};
use seif_abi::task::note;

use self::format::{Flaw, Format};
use self::image::Image;
pub use self::stack::{argument_room, argument_size};
use crate::cpu::{self, Registers, Vector};
use crate::errno::{Errno, Result};
use crate::fs::Executable;
use crate::{host, memory, process, thread};

/// How many scripts may stand before the binary that interprets them, as on Linux.
const MAX_SCRIPTS: usize = 5;
/// Enough of a file for its `#!` line, or for its ELF headers as linkers lay them out.
const HEAD: usize = 1024;

pub type Strings = Vec<Vec<u8>>;

/// Why a program cannot start.
pub struct Failure {
    pub errno: Errno,
    flaw: Option<Flaw>,
    /// The interpreter at fault, if it is not the program itself.
    interpreter: Option<Vec<u8>>,
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self { errno, flaw: None, interpreter: None }
    }
}

impl From<Failure> for Errno {
    fn from(failure: Failure) -> Self {
        failure.errno
    }
}

impl Failure {
    fn of_interpreter(self, path: &[u8]) -> Self {
        Self { interpreter: Some(path.to_vec()), ..self }
    }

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
pub struct Plan {
    /// The path that it was asked for by.
    pub name: Vec<u8>,
    pub args: Strings,
    pub env: Strings,
    program: Image,
    /// The dynamic loader.
    loader: Option<Image>,
}

impl Plan {
    /// Follows `file`, opened as `name`, through its `#!` lines to a binary and its loader.
    pub fn new(
        mut file: Executable,
        name: Vec<u8>,
        mut args: Strings,
        env: Strings,
    ) -> core::result::Result<Self, Failure> {
        if args.is_empty() {
            args.push(Vec::new());
        }
        let mut format = recognise(&file)?;
        let mut path = name.clone();
        for _ in 0..=MAX_SCRIPTS {
            match format {
                Format::Script { interpreter, argument } => {
                    (file, format) = open_interpreter(&interpreter)?;
                    let script = core::mem::replace(&mut path, interpreter);
                    args.splice(..1, [path.clone()].into_iter().chain(argument).chain([script]));
                }
                Format::Elf { elf, interpreter } => {
                    let strings = args.iter().chain(&env).chain([&name]);
                    if strings.map(|it| argument_size(it)).sum::<usize>() > argument_room() {
                        return Err(Errno::E2BIG.into());
                    }
                    let loader = interpreter.map(open_loader).transpose()?;
                    let program = Image::new(file.path(), file, elf);
                    return Ok(Self { name, args, env, program, loader });
                }
            }
        }
        Err(Errno::ELOOP.into())
    }

    /// The host's handles that [`Self::import`] needs.
    pub fn handles(&self) -> impl Iterator<Item = u64> {
        self.images().map(Image::handle)
    }

    /// Describes all but the name, arguments and environment, for a fresh guest.
    pub fn export(&self, out: &mut Writer) {
        out.word(self.loader.is_some().into());
        self.images().for_each(|image| image.export(out));
    }

    pub fn import(input: &mut Reader, name: Vec<u8>, args: Strings, env: Strings) -> Option<Self> {
        let dynamic = input.word()? != 0;
        let program = Image::import(input)?;
        let loader = if dynamic { Some(Image::import(input)?) } else { None };
        Some(Self { name, args, env, program, loader })
    }

    /// Fills the empty address space, and sets the running thread to enter the program.
    pub fn start(self) -> Result {
        let name = self.name.rsplit(|&byte| byte == b'/').next().unwrap_or(&[]);
        host::note(note::PROGRAM, 0, name);
        let summary = *self.program.summary();
        memory::map_stack(summary.executable_stack != 0)?;
        let bias = self.program.map_as_program()?;
        memory::start_heap(summary.end.wrapping_add(bias));
        let (base, rip) = match &self.loader {
            Some(loader) => {
                let base = loader.map_anywhere()?;
                (base, loader.summary().entry.wrapping_add(base))
            }
            None => (0, summary.entry.wrapping_add(bias)),
        };
        let (rsp, program) = stack::build(&self, bias, base)?;
        process::current().program.replace(Rc::new(program));
        thread::current().set_name(name);

        let fresh = Registers { rsp, rip, rflags: cpu::INITIAL_FLAGS, ..Registers::default() };
        cpu::with_frame(|frame| *frame = fresh);
        cpu::set_bases([0; 2]);
        Vector::initial().give_to_program();
        Ok(())
    }

    fn images(&self) -> impl Iterator<Item = &Image> {
        [&self.program].into_iter().chain(&self.loader)
    }
}

fn recognise(file: &Executable) -> core::result::Result<Format, Failure> {
    let mut head = [0; HEAD];
    let len = file.read_at(0, &mut head)?;
    let read = |offset, len| {
        let mut bytes = vec![0; len];
        (file.read_at(offset, &mut bytes) == Ok(len)).then_some(bytes)
    };
    format::parse(&head[..len], file.size()?, read)
        .map_err(|flaw| Failure { flaw: Some(flaw), ..Errno::ENOEXEC.into() })
}

fn open_interpreter(path: &[u8]) -> core::result::Result<(Executable, Format), Failure> {
    let file = Executable::open(AT_FDCWD, path, 0).map_err(Failure::from);
    file.and_then(|file| recognise(&file).map(|format| (file, format)))
        .map_err(|failure| failure.of_interpreter(path))
}

fn open_loader(path: Vec<u8>) -> core::result::Result<Image, Failure> {
    match open_interpreter(&path)? {
        (file, Format::Elf { elf, .. }) => Ok(Image::new(path, file, elf)),
        _ => {
            let flaw = Some(Flaw::Malformed("it is a script, not a dynamic loader"));
            Err(Failure { errno: Errno::ELIBBAD, flaw, interpreter: Some(path) })
        }
    }
}
