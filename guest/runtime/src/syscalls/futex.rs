//! `futex`.

use linux_raw_sys::general::{
    FUTEX_BITSET_MATCH_ANY as ANY, FUTEX_CLOCK_REALTIME, FUTEX_CMD_MASK, FUTEX_CMP_REQUEUE,
    FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_PRIVATE_FLAG, FUTEX_REQUEUE, FUTEX_TRYLOCK_PI,
    FUTEX_UNLOCK_PI, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAKE, FUTEX_WAKE_BITSET, FUTEX_WAKE_OP,
};
use seif_abi::NEVER;

use super::clock::deadline;
use crate::kernel::Context;
use crate::kernel::futex::{self, Futex};
use crate::platform::clock::WallClock;
use crate::platform::{Errno, Narrow, Result, Timespec, UserPtr};

/// What each argument after `op` means depends on the command.
pub fn futex(
    cx: &mut Context,
    word: UserPtr<u32>,
    op: u32,
    value: u32,
    timeout: UserPtr<Timespec>,
    other: UserPtr<u32>,
    extra: u32,
) -> Result<usize> {
    let clock = if op & FUTEX_CLOCK_REALTIME != 0 { WallClock::Real } else { WallClock::Monotonic };
    let absolute = |clock: WallClock| {
        timeout
            .read_optional()?
            .map_or(Ok(NEVER), |time| time.to_nanos().map(|it| clock.to_deadline(it)))
    };
    let [this, that] =
        [word, other].map(|word| Futex { word, is_private: op & FUTEX_PRIVATE_FLAG != 0 });
    let (count, second_count) = (value.cast_signed(), timeout.address().i32());
    let requeue = |cx: &mut Context| match (usize::try_from(count), usize::try_from(second_count)) {
        (Ok(woken), Ok(moved)) => Ok(futex::requeue(cx, [this, that], woken, moved)),
        _ => Err(Errno::EINVAL),
    };
    match op & FUTEX_CMD_MASK.cast_unsigned() {
        _ if !word.address().is_multiple_of(4) => Err(Errno::EINVAL),
        FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET if extra == 0 => Err(Errno::EINVAL),
        FUTEX_WAIT_BITSET => futex::wait(cx, this, value, extra, absolute(clock)?).map(|()| 0),
        FUTEX_LOCK_PI2 => futex::lock_pi(cx, this, Some(absolute(clock)?)).map(|()| 0),
        _ if clock == WallClock::Real => Err(Errno::ENOSYS),
        FUTEX_WAIT => futex::wait(cx, this, value, ANY, deadline(timeout)?).map(|()| 0),
        FUTEX_WAKE => Ok(futex::wake(cx, this, ANY, count)),
        FUTEX_WAKE_BITSET => Ok(futex::wake(cx, this, extra, count)),
        FUTEX_REQUEUE => requeue(cx),
        FUTEX_CMP_REQUEUE => futex::compare(word, extra).and_then(|()| requeue(cx)),
        FUTEX_WAKE_OP => {
            let holds = futex::operate(other, extra)?;
            let first = futex::wake(cx, this, ANY, count);
            Ok(first + if holds { futex::wake(cx, that, ANY, second_count) } else { 0 })
        }
        FUTEX_LOCK_PI => futex::lock_pi(cx, this, Some(absolute(WallClock::Real)?)).map(|()| 0),
        FUTEX_TRYLOCK_PI => futex::lock_pi(cx, this, None).map(|()| 0),
        FUTEX_UNLOCK_PI => futex::unlock_pi(cx, this).map(|()| 0),
        _ => Err(Errno::ENOSYS),
    }
}
