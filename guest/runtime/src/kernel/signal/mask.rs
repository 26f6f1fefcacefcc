//! Blocking signals.

use super::{SignalSet, pending, wake_recipients};
use crate::kernel::{Context, Kernel};
use crate::platform::cpu::vcpu;
use crate::platform::{Errno, Result};

/// Sets the running thread's mask, and returns the old one.
pub fn set_mask(kernel: &mut Kernel, mask: SignalSet) -> SignalSet {
    let own = &mut kernel.thread_mut().signals.mask;
    let old = core::mem::replace(own, mask - SignalSet::UNBLOCKABLE);
    if !pending(kernel).is_empty() {
        vcpu::request_attention();
        wake_recipients(kernel, kernel.thread().process);
    }
    old
}

/// Runs `wait` under `mask`, if there is one, as `ppoll` does. If a signal ends the wait, the old
/// mask comes back only after that signal's handler.
pub fn with_mask<T>(
    cx: &mut Context,
    mask: Option<SignalSet>,
    wait: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<T> {
    let Some(mask) = mask else { return wait(cx) };
    let old = set_mask(cx, mask);
    let result = wait(cx);
    if matches!(result, Err(Errno::EINTR | Errno::RESTART)) {
        cx.thread_mut().signals.saved_mask = Some(old);
        vcpu::request_attention();
    } else {
        set_mask(cx, old);
    }
    result
}
