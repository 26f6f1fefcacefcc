//! Which frames of a task's memory are in use. It touches none of them, and a clone starts with a
//! copy of it, so what it counts depends on nothing but the task's own history.

use std::ops::Range;

use crate::BLOCK;

/// How many freed frames of each size stay with the task, in case it wants them again.
const MAX_SPARE: u64 = 4 * BLOCK;
const MAX_SPARE_BLOCKS: usize = 8;

#[derive(Clone, Debug, Default)]
pub(crate) struct Frames {
    capacity: u64,
    /// No frame from here on has been used.
    top: u64,
    used: u64,
    /// Free frames that still take up the host's memory, and their number.
    spare: Free,
    spare_count: u64,
    /// Free frames that do not.
    released: Free,
}

#[derive(Clone, Debug, Default)]
struct Free {
    runs: Vec<Range<u64>>,
    /// The first frames of whole aligned blocks.
    blocks: Vec<u64>,
}

impl Frames {
    pub fn new(capacity: u64) -> Self {
        let mut frames = Self { capacity, top: BLOCK, ..Self::default() };
        frames.released.runs.push(0..BLOCK);
        frames
    }

    pub fn top(&self) -> u64 {
        self.top
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn spare(&self) -> u64 {
        self.spare_count
    }

    pub fn has_too_many_spare(&self) -> bool {
        let blocks = self.spare.blocks.len();
        blocks > MAX_SPARE_BLOCKS || self.spare_count - blocks as u64 * BLOCK > MAX_SPARE
    }

    /// At least one frame and at most `most`, side by side.
    pub fn take(&mut self, most: u64) -> Option<Range<u64>> {
        let run = if let Some(run) = self.spare.take(most) {
            self.spare_count -= run.end - run.start;
            run
        } else if let Some(run) = self.released.take(most) {
            run
        } else {
            let block = self.take_block()?;
            self.used -= BLOCK;
            self.released.runs.push(block);
            self.released.take(most)?
        };
        self.used += run.end - run.start;
        Some(run)
    }

    /// The frames of one huge page.
    pub fn take_block(&mut self) -> Option<Range<u64>> {
        let start = if let Some(start) = self.spare.blocks.pop() {
            self.spare_count -= BLOCK;
            start
        } else if let Some(start) = self.released.blocks.pop() {
            start
        } else {
            self.top = Some(self.top + BLOCK).filter(|&top| top <= self.capacity)?;
            self.top - BLOCK
        };
        self.used += BLOCK;
        Some(start..start + BLOCK)
    }

    pub fn free(&mut self, run: Range<u64>) {
        self.used -= run.end - run.start;
        self.spare_count += run.end - run.start;
        self.spare.add(run);
    }

    /// The spare frames, which the caller must now give back to the host.
    pub fn release(&mut self) -> Vec<Range<u64>> {
        let Free { mut runs, blocks } = std::mem::take(&mut self.spare);
        self.spare_count = 0;
        runs.extend(blocks.into_iter().map(|start| start..start + BLOCK));
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, run| (run.end == next.start).then(|| run.end = next.end).is_some());
        for run in runs.iter().rev() {
            let first = run.start.next_multiple_of(BLOCK).min(run.end);
            let last = (run.end / BLOCK * BLOCK).max(first);
            self.released.add(last..run.end);
            self.released.blocks.extend((first / BLOCK..last / BLOCK).rev().map(|it| it * BLOCK));
            self.released.add(run.start..first);
        }
        runs
    }
}

impl Free {
    fn add(&mut self, run: Range<u64>) {
        match self.runs.last_mut() {
            _ if run.is_empty() => {}
            _ if run.start.is_multiple_of(BLOCK) && run.end == run.start + BLOCK => {
                self.blocks.push(run.start);
            }
            Some(last) if last.end == run.start => last.end = run.end,
            _ => self.runs.push(run),
        }
    }

    fn take(&mut self, most: u64) -> Option<Range<u64>> {
        let last = self.runs.last_mut()?;
        let run = last.start..last.end.min(last.start + most);
        last.start = run.end;
        if last.is_empty() {
            self.runs.pop();
        }
        Some(run)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_frame_is_given_twice_and_none_is_lost() {
        let (mut frames, mut held, mut all) = (Frames::new(8 * BLOCK), Vec::new(), BTreeSet::new());
        let mut state = 1_u64;
        for _ in 0..4000 {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let roll = state >> 33;
            match roll % 16 {
                0 => held.extend(frames.take_block().inspect(|run| claim(&mut all, run))),
                1 => drop(frames.release()),
                2..9 => {
                    held.extend(frames.take(roll % 300 + 1).inspect(|run| claim(&mut all, run)))
                }
                _ if held.is_empty() => {}
                _ => {
                    let run = held.swap_remove(crate::size(roll) % held.len());
                    run.clone().for_each(|frame| assert!(all.remove(&frame)));
                    frames.free(run);
                }
            }
            assert_eq!(frames.used(), all.len() as u64);
        }
        while let Some(run) = frames.take(BLOCK) {
            claim(&mut all, &run);
        }
        assert_eq!((all.len() as u64, frames.spare()), (8 * BLOCK, 0));
    }

    fn claim(all: &mut BTreeSet<u64>, run: &Range<u64>) {
        run.clone().for_each(|frame| assert!(all.insert(frame)));
    }
}
