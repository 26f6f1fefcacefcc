//! `execve` in a `vfork` child, which boots a fresh guest. What the process keeps travels in the
//! boot record: [`boot_child`] writes it in the parent's guest, and [`inherit`] reads it.

use seif_abi::boot::{Boot, Reader};
use zerocopy::{FromBytes, IntoBytes};

use super::limits::Limits;
use super::{Process, ProcessSettings};
use crate::kernel::file::{self, Export};
use crate::kernel::loader::LoadPlan;
use crate::kernel::signal::{self, SignalSet};
use crate::kernel::time::timer;
use crate::kernel::{Context, Kernel};
use crate::platform::{Result, host};

/// Has the host boot a guest that runs `plan` as the current process, which then leaves this one.
pub(super) fn boot_child(cx: &mut Context, plan: LoadPlan) -> Result {
    let mut out = Export::default();
    export_process(cx, &mut out);
    file::export_table(cx, &mut out)?;
    plan.export(&mut out);
    // The plan's files stay open until the host has given them to the child.
    let LoadPlan { name: program, args, env, .. } = plan;
    let (inherited, handles) = out.finish();
    let boot = Boot { program, args, env, options: cx.boot_options, inherited, ..Boot::default() };

    cx.memory.write_back();
    host::process::spawn(cx.process().pid, &boot, &handles)?;
    super::leave_parents_guest(cx);
    Ok(())
}

/// Takes up, in a fresh guest, the process that a parent's `vfork` began.
pub fn inherit(cx: &mut Context, boot: Boot) -> Option<LoadPlan> {
    let input = &mut Reader(&boot.inherited);
    import_process(cx, input)?;
    file::import_table(cx, input)?;
    LoadPlan::import(input, boot.program, boot.args, boot.env)
}

fn export_process(kernel: &Kernel, out: &mut Export) {
    // As in a `Lifecycle`, every field is named. The host knows the pid, and the descriptors
    // follow.
    let Process {
        pid: _,
        parent: _,
        files: _,
        program: _,
        signals,
        timers: _,
        settings,
        limits,
        children_usage: _,
        sharing: _,
    } = kernel.process();
    out.word(kernel.thread().signals.mask().0);
    out.word(kernel.scheduler.affinity(kernel.scheduler.current()));
    out.word(signals.ignored().0);
    out.word(kernel.host_reaps_children);
    out.bytes(settings.as_bytes());
    out.bytes(limits.as_bytes());
    timer::export(kernel, out);
}

fn import_process(kernel: &mut Kernel, input: &mut Reader<'_>) -> Option<()> {
    signal::set_mask(kernel, SignalSet(input.word()?));
    kernel.scheduler.set_affinity(kernel.scheduler.current(), input.word()?);
    kernel.process_mut().signals.ignore_only(SignalSet(input.word()?));
    kernel.host_reaps_children = input.word()? != 0;
    kernel.process_mut().settings = ProcessSettings::read_from_bytes(input.bytes()?).ok()?;
    kernel.process_mut().limits = Limits::read_from_bytes(input.bytes()?).ok()?;
    timer::import(kernel, input)?;
    signal::update_auto_reap(kernel);
    let Process { timers, limits, .. } = kernel.process_mut();
    timers.follow_cpu_limit(limits);
    Some(())
}
