//! Futexes on words of shared memory.
//!
//! To join a queue changes whom a wake-up reaches, so it is a write, and there is a table for each
//! label. As with locks, a task that may not change a file uses the table at its own label.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;
use seif_abi::host::{GuestMemory, SharedWord, UncheckedAddress};
use seif_abi::memory::{self, MAX_WAITERS, NOT_SHARED};
use seif_abi::{Call, Error};
use seif_monitor::{Modify, PerLabel, Permit};

use super::{Caller, int};
use crate::description::unique;
use crate::failure::{Result, WOULD_BLOCK, locked, require};
use crate::guard::WaitQueue;
use crate::locks::File;

/// What a waiter costs in memory, with its queue.
pub(super) const WAITER: u64 = 1024;

/// How many waiters a wake-up looks at in one step.
const STEP: usize = 256;

/// A file, and an offset in it.
type Word = (File, u64);

/// A word, and a number that grows with each waiter.
type Turn = (Word, u64);

/// Those who wait on each word, the longest first.
#[derive(Debug, Default)]
pub(crate) struct Futexes(PerLabel<BTreeMap<Turn, Arc<Waiter>>>);

/// It has the label of the table that it is in.
#[derive(Debug)]
pub(crate) struct Waiter {
    turn: Turn,
    /// It holds as long as the waiter does, since a change of label ends all of a task's waits.
    permit: Permit<Modify>,
    bitset: u32,
    is_woken: AtomicBool,
    sleeper: WaitQueue,
}

impl Futexes {
    /// Looks at no more than [`STEP`] of those with these turns, and takes out up to `count` whose
    /// bitsets meet the one given, if any. It also gives the turn to go on from, if there is one.
    fn take(
        &mut self,
        (at, turns): (&Permit<Modify>, RangeInclusive<Turn>),
        count: usize,
        bitset: Option<u32>,
    ) -> (Vec<Arc<Waiter>>, Option<Turn>) {
        self.0.modify(at, |slot| {
            let Some(table) = slot else { return (Vec::new(), None) };
            let mut queue = table.range(turns).map(|(_, waiter)| waiter);
            let is_chosen = |it: &&Arc<Waiter>| bitset.is_none_or(|bits| it.bitset & bits != 0);
            let taken: Vec<_> =
                queue.by_ref().take(STEP).filter(is_chosen).take(count).cloned().collect();
            let next = queue.next().map(|waiter| waiter.turn);
            taken.iter().for_each(|waiter| _ = table.remove(&waiter.turn));
            slot.take_if(|table| table.is_empty());
            (taken, next)
        })
    }
}

impl Caller<'_> {
    /// `word` is what the call's address leads to, if that is shared.
    pub fn futex(
        &mut self,
        call: &Call,
        word: Option<SharedWord>,
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let [address, value, bitset, name, ..] = call.args;
        match call.op {
            memory::FUTEX_WAKE => self.wake(word, int(value) as usize, int(bitset)),
            memory::FUTEX_CANCEL => Ok(self.cancel(name).into()),
            _ if self.own.futexes.contains_key(&name) => self.await_wake(name).and(Ok(0)),
            _ => {
                self.enqueue(name, word, int(bitset))?;
                // Whoever changes the word from now on will find this waiter.
                let mut now = [0; 4];
                let read = memory.read(UncheckedAddress(address), &mut now);
                if read.is_ok() && u32::from_ne_bytes(now) == int(value) {
                    return self.await_wake(name).and(Ok(0));
                }
                let error = read.err().unwrap_or(Error::errno(libc::EAGAIN));
                if self.cancel(name) { Ok(0) } else { Err(error.into()) }
            }
        }
    }

    /// Takes the task out of every queue. A call that waits joins one again when it is repeated.
    pub fn cancel_futex_waits(&mut self) {
        while let Some((&name, _)) = self.own.futexes.first_key_value() {
            self.cancel(name);
        }
    }

    fn enqueue(&mut self, name: u64, word: Option<SharedWord>, bitset: u32) -> Result<()> {
        let (permit, word) = self.table_of(word)?;
        require(self.own.futexes.len() < MAX_WAITERS, Errno::NOMEM)?;
        self.afford_memory(WAITER)?;
        let (is_woken, sleeper) = Default::default();
        let waiter = Arc::new(Waiter { turn: (word, unique()), permit, bitset, is_woken, sleeper });
        locked(&self.world.futexes).0.write(&waiter.permit, |table| {
            table.get_or_insert_default().insert(waiter.turn, waiter.clone());
        });
        self.own.futexes.insert(name, waiter);
        Ok(())
    }

    fn await_wake(&mut self, name: u64) -> Result<()> {
        let waiter = &self.own.futexes[&name];
        // A waker sets the flag before it looks for a sleeper, so one of the two sees the other.
        if !waiter.is_woken.load(SeqCst) {
            waiter.sleeper.add(&waiter.permit, &mut self.guard);
        }
        if !waiter.is_woken.load(SeqCst) {
            return Err(WOULD_BLOCK);
        }
        self.own.futexes.remove(&name);
        Ok(())
    }

    /// Says whether the waiter had been woken.
    fn cancel(&mut self, name: u64) -> bool {
        let Some(waiter) = self.own.futexes.remove(&name) else { return false };
        let own = (&waiter.permit, waiter.turn..=waiter.turn);
        locked(&self.world.futexes).take(own, 1, None).0.is_empty()
    }

    fn wake(&mut self, word: Option<SharedWord>, count: usize, bitset: u32) -> Result<u64> {
        let (permit, word) = self.table_of(word)?;
        // Those who come later have seen the word as the caller left it.
        let (mut first, last, mut total) = ((word, 0), (word, unique()), 0);
        loop {
            let queue = (&permit, first..=last);
            let (woken, next) =
                locked(&self.world.futexes).take(queue, count - total, Some(bitset));
            for waiter in &woken {
                waiter.is_woken.store(true, SeqCst);
                waiter.sleeper.wake(&permit, &mut self.guard);
            }
            total += woken.len();
            let Some(next) = next.filter(|_| total < count) else { return Ok(total as u64) };
            first = next;
            self.guard.checkpoint()?;
        }
    }

    fn table_of(&self, word: Option<SharedWord>) -> Result<(Permit<Modify>, Word)> {
        let SharedWord { handle, offset } = word.ok_or(NOT_SHARED)?;
        let (file, volume) = self.lock_file(self.description(handle)?);
        let mount = volume.and_then(|it| self.guard.who.modify(&self.world.volumes[it].label));
        Ok((mount.unwrap_or_else(|| self.guard.own()), (file, offset)))
    }
}
