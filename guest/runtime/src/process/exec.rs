//! `execve`: in place, or for a `vfork` child as a fresh guest.

use alloc::format;
use alloc::vec::Vec;

use linux_raw_sys::general::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, SIGSEGV};
use seif_abi::boot::{Boot, Reader, Writer, kind};
use seif_abi::process::SPAWN;
use seif_abi::task::exit;
use zerocopy::{FromBytes, IntoBytes};

use super::control::Settings;
use super::limits::Limits;
use super::{Ending, Process};
use crate::errno::{Errno, Result};
use crate::fs::{self, Executable};
use crate::load::{self, Plan, Strings};
use crate::num::word;
use crate::signal::action::{self, REAPING};
use crate::time::timer;
use crate::user::Ptr;
use crate::{boot, host, memory, signal, thread};

/// The longest argument, as on Linux.
const MAX_STRING: usize = (128 << 10) - 1;

pub fn execve(path: Ptr, args: Ptr<Ptr>, env: Ptr<Ptr>) -> Result {
    execveat(AT_FDCWD, path, args, env, 0)
}

pub fn execveat(folder: i32, path: Ptr, args: Ptr<Ptr>, env: Ptr<Ptr>, flags: u32) -> Result {
    if flags & !(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) != 0 {
        return Err(Errno::EINVAL);
    }
    let path = path.read_path()?;
    let file = Executable::open(folder, &path, flags)?;
    let name = match &path[..] {
        _ if folder == AT_FDCWD => path,
        [b'/', ..] => path,
        [] => format!("/dev/fd/{folder}").into(),
        _ => [format!("/dev/fd/{folder}/").as_bytes(), &path].concat(),
    };
    let mut room = load::argument_room();
    let plan = Plan::new(file, name, strings(args, &mut room)?, strings(env, &mut room)?)?;
    if super::in_vfork_child() {
        return spawn(plan);
    }
    if replace(plan).is_err() {
        let text = "its new program does not fit in memory";
        super::end(Ending { text, ..Ending::by(exit::FAULT, SIGSEGV) });
    }
    Ok(())
}

fn strings(list: Ptr<Ptr>, room: &mut usize) -> Result<Strings> {
    let mut strings = Vec::new();
    while !list.is_null()
        && let string = list.add(strings.len()).read()?
        && !string.is_null()
    {
        let too_long = |errno| if errno == Errno::ENAMETOOLONG { Errno::E2BIG } else { errno };
        let string = string.read_string(MAX_STRING).map_err(too_long)?;
        *room = room.checked_sub(load::argument_size(&string)).ok_or(Errno::E2BIG)?;
        strings.push(string);
    }
    Ok(strings)
}

/// There is no program left to return to if this fails.
fn replace(plan: Plan) -> Result {
    let this = thread::current();
    thread::end_others();
    this.tid.set(super::pid());
    memory::clear()?;
    this.process.files.borrow_mut().close_on_exec();
    this.process.timers.borrow_mut().after_exec();
    signal::after_exec();
    plan.start()
}

fn spawn(plan: Plan) -> Result {
    let process = &thread::current().process;
    let (files, handles) = process.files.borrow().export()?;
    let of_kind = |kind| handles.iter().filter(move |it| it.0 == kind).map(|it| it.1);
    let file_handles: Vec<_> = of_kind(kind::FILE).chain(plan.handles()).collect();
    let pipe_handles: Vec<_> = of_kind(kind::PIPE).collect();

    let mut out = Writer::default();
    out.bytes(&files);
    export(process, &mut out);
    plan.export(&mut out);
    let Plan { name: program, args, env, .. } = plan;
    let options = boot::options();
    let record = Boot { program, args, env, options, inherited: out.0, ..Boot::default() }.encode();

    memory::write_back();
    let (files, pipes) = (&file_handles[..], &pipe_handles[..]);
    host::call(
        SPAWN,
        [
            word(super::pid()),
            host::address(&record[..]),
            record.len() as u64,
            host::address(files),
            files.len() as u64,
            host::address(pipes),
            pipes.len() as u64,
        ],
    )?;
    super::leave();
    Ok(())
}

fn export(process: &Process, out: &mut Writer) {
    out.word(thread::current().signals.mask.get());
    out.word(process.signals.ignored());
    out.word(REAPING.get().into());
    out.bytes(process.settings.get().as_bytes());
    out.bytes(process.limits.borrow().as_bytes());
    process.timers.borrow().export(out);
}

fn import(process: &Process, input: &mut Reader) -> Option<()> {
    thread::current().signals.mask.set(input.word()?);
    process.signals.ignore_only(input.word()?);
    REAPING.set(input.word()? != 0);
    process.settings.set(Settings::read_from_bytes(input.bytes()?).ok()?);
    process.limits.replace(Limits::read_from_bytes(input.bytes()?).ok()?);
    process.timers.borrow_mut().import(input)?;
    action::tell_host();
    timer::follow_cpu_limit();
    Some(())
}

/// Takes up, in a fresh guest, the process that a parent's `vfork` began.
pub fn inherit(mut boot: Boot) -> Result<Plan> {
    let (process, inherited) = (&thread::current().process, core::mem::take(&mut boot.inherited));
    let input = &mut Reader(&inherited);
    let files = input.bytes().ok_or(Errno::EINVAL)?;
    import(process, input).ok_or(Errno::EINVAL)?;
    process.files.replace(fs::Context::import(&boot, files)?);
    Plan::import(input, boot.program, boot.args, boot.env).ok_or(Errno::EINVAL)
}
