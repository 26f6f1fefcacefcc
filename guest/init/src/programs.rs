//! Starting a command, and the two that init is itself, for root file systems with no shell.

use core::ffi::CStr;

use crate::device::concat;
use crate::sys::{self, Arg, Fd, Result, STDIO};
use crate::wire::CHUNK;

const ENOENT: usize = 2;
const E2BIG: usize = 7;
const ENOTDIR: usize = 20;
const ENAMETOOLONG: usize = 36;
const MAX_PATH: usize = 4096;
const MAX_ARGS: usize = 4096;

/// Starts a command in a session of its own, and gives its process id. `args` each end in a zero.
pub fn start(args: &[u8], env: &[Arg], stdio: [&Fd; 3]) -> Result {
    let mut list = [Arg::default(); MAX_ARGS + 1];
    for (index, arg) in args.split_inclusive(|&byte| byte == 0).enumerate() {
        let arg = CStr::from_bytes_with_nul(arg).map_or_else(|_| Arg::default(), Arg::new);
        *list[..MAX_ARGS].get_mut(index).ok_or(E2BIG)? = arg;
    }
    let name = list[0].text().ok_or(ENOENT)?;
    sys::spawn(&mut || {
        let prepared = stdio.iter().zip(&STDIO).try_for_each(|(fd, to)| fd.copy_to(to).map(drop));
        let error = match prepared.and_then(|()| sys::new_session()) {
            Ok(_) => {
                sys::block_signals(false);
                search_and_execute(name, &list, env)
            }
            Err(error) => error,
        };
        complain(b"run", name, error);
        if error == ENOENT { 127 } else { 126 }
    })
}

/// As `execvp`. It returns only with an error.
fn search_and_execute(name: &CStr, args: &[Arg], env: &[Arg]) -> usize {
    if name.to_bytes().contains(&b'/') {
        return sys::execute(name, args, env);
    }
    let folders = env.iter().find_map(|it| it.text()?.to_bytes().strip_prefix(b"PATH="));
    let (mut failure, mut buffer) = (ENOENT, [0; MAX_PATH]);
    for folder in folders.unwrap_or_default().split(|&byte| byte == b':') {
        let folder = if folder.is_empty() { b"." } else { folder };
        let path = joined(&mut buffer, &[folder, b"/", name.to_bytes()]);
        match path.map_or_else(|error| error, |path| sys::execute(path, args, env)) {
            ENOENT | ENOTDIR => {}
            error => failure = error,
        }
    }
    failure
}

/// `init read PATH` copies a file to stdout. `init write PATH` copies stdin to one, and makes the
/// folders above it.
pub fn transfer(verb: &CStr, path: &CStr) -> u8 {
    let result = match verb.to_bytes() {
        b"read" => Fd::open(path, sys::O_RDONLY).and_then(|file| copy(&file, &STDIO[1])),
        b"write" => create(path).and_then(|file| copy(&STDIO[0], &file)),
        _ => return 2,
    };
    result.inspect_err(|&error| complain(verb.to_bytes(), path, error)).is_err().into()
}

fn create(path: &CStr) -> Result<Fd> {
    match Fd::open(path, sys::O_REPLACE) {
        Err(ENOENT) => {}
        opened => return opened,
    }
    let (bytes, mut buffer, mut last) = (path.to_bytes(), [0; MAX_PATH], Ok(0));
    for end in (1..bytes.len()).filter(|&at| bytes[at] == b'/') {
        const EEXIST: usize = 17;
        let made = sys::make_folder(joined(&mut buffer, &[&bytes[..end]])?);
        last = if made == Err(EEXIST) { Ok(0) } else { last.and(made) };
    }
    last.and_then(|_| Fd::open(path, sys::O_REPLACE))
}

fn copy(from: &Fd, to: &Fd) -> Result<()> {
    let buffer = sys::allocate(CHUNK)?;
    loop {
        match from.read(buffer)? {
            0 => return Ok(()),
            count => to.write_all(&buffer[..count])?,
        }
    }
}

fn joined<'a>(buffer: &'a mut [u8; MAX_PATH], pieces: &[&[u8]]) -> Result<&'a CStr> {
    let len = pieces.iter().map(|piece| piece.len()).sum::<usize>();
    *buffer.get_mut(len).ok_or(ENAMETOOLONG)? = 0;
    concat(buffer, pieces);
    CStr::from_bytes_until_nul(buffer).or(Err(ENAMETOOLONG))
}

fn complain(verb: &[u8], path: &CStr, error: usize) {
    let words = [b"cannot ", verb, b" ", path.to_bytes(), b": ", describe(error), b"\n"];
    let _ = words.iter().try_for_each(|piece| STDIO[2].write_all(piece));
}

pub fn describe(error: usize) -> &'static [u8] {
    match error {
        1 | 13 => b"Permission denied",
        ENOENT => b"No such file or directory",
        E2BIG => b"Argument list too long",
        8 => b"Exec format error",
        sys::EAGAIN => b"Too many processes",
        12 => b"Cannot allocate memory",
        ENOTDIR => b"Not a directory",
        21 => b"Is a directory",
        23 | 24 => b"Too many open files",
        28 => b"No space left on device",
        30 => b"Read-only file system",
        ENAMETOOLONG => b"File name too long",
        40 => b"Too many levels of symbolic links",
        _ => b"Input/output error",
    }
}
