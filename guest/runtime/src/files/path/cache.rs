//! What the host has said about absolute paths in the system folders, missing ones included.
//! Compilers and loaders ask about the same few again and again, in one process after another.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use seif_abi::file::{Answer, MAX_RECALLED_PATH, NO_FOLLOW, OPEN, Question};
use zerocopy::FromBytes;

use super::Lookup;
use crate::files::pseudo;
use crate::kernel::Context;
use crate::platform::{Errno, Result, SECOND, bits_if, clock, host};
use crate::sched::{Lifecycle, Transition};

/// All answers are dropped this often, so that changes from outside the run show.
const LIFETIME: u64 = SECOND / 2;
const MAX_PATHS: usize = 2048;
/// After so many lasting answers, it asks for those that other processes have had.
const RECALL_AFTER: u32 = 8;

/// An error number or zero, and the attributes or the link's target.
type Known = (Question, u32, Vec<u8>);

#[derive(Default)]
struct PathCache {
    paths: BTreeMap<Vec<u8>, Vec<Known>>,
    /// They hold until then, and while the label has risen this often.
    until: u64,
    rises: u64,
    /// How many of them it has asked for.
    asked: u32,
}

/// A clone and a new program see the same folders.
impl Lifecycle for PathCache {
    fn after(&mut self, _: Transition) {
        let Self { paths: _, until: _, rises: _, asked: _ } = self;
    }
}

pub(super) fn question(op: u32, follow: bool) -> Question {
    Question { op, flags: bits_if(!follow, NO_FOLLOW) }
}

impl PathCache {
    fn fresh(cx: &mut Context) -> &mut Self {
        let (cache, now, rises) = (cx.extensions.get::<Self>(), clock::now(), host::rises());
        if cache.until <= now || cache.rises != rises || cache.paths.len() >= MAX_PATHS {
            *cache = Self { until: now + LIFETIME, rises, ..Self::default() };
        }
        cache
    }

    fn find(&self, question: Question, path: &[u8]) -> Option<Result<Vec<u8>>> {
        // What is missing for one call is missing for any that follows links at least as far.
        let applies = |&&(asked, errno, _): &&Known| {
            let goes_as_far = question.flags & NO_FOLLOW <= asked.flags & NO_FOLLOW;
            asked == question || (errno == Errno::ENOENT.0 && goes_as_far)
        };
        let (_, errno, bytes) = self.paths.get(path)?.iter().find(applies)?;
        Some(if *errno == 0 { Ok(bytes.clone()) } else { Err(Errno(*errno)) })
    }

    /// Keeps the answer that the host has just given, if it lasts.
    fn learn(&mut self, question: Question, path: Vec<u8>, answer: Result<&[u8]>) {
        let errno = answer.err().map_or(0, |errno| errno.0);
        if question.keeps(errno) && host::file::was_lasting() {
            self.paths.entry(path).or_default().push((
                question,
                errno,
                answer.unwrap_or(&[]).into(),
            ));
            self.asked += 1;
            if self.asked == RECALL_AFTER {
                self.recall();
            }
        }
    }

    fn recall(&mut self) -> Option<()> {
        let now = clock::now();
        let (answers, since) =
            host::file::recall(now.saturating_sub(LIFETIME * 9 / 10)..=now).ok()?;
        self.until = self.until.min(since + LIFETIME);
        let mut rest = &answers[..];
        loop {
            let header;
            (header, rest) = Answer::read_from_prefix(rest).ok()?;
            let path = rest.split_off(..header.path_len.into())?;
            let known =
                (header.question, header.errno, rest.split_off(..header.len.into())?.into());
            self.paths.entry(path.into()).or_default().push(known);
        }
    }
}

impl Lookup {
    /// The answer to a question: a remembered one, or else what `ask` gets by resolving the path.
    pub(super) fn remembered(
        &mut self,
        cx: &mut Context,
        question: Question,
        ask: impl FnOnce(&mut Self, &mut Context) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        if !self.may_be_cached() {
            return ask(self, cx);
        }
        if let Some(answer) = PathCache::fresh(cx).find(question, &self.path) {
            return answer;
        }
        let answer = ask(self, cx);
        self.learn(cx, question, answer.as_deref().map_err(|errno| *errno));
        answer
    }

    /// Lets `open` resolve the path, unless it is known to lead nowhere.
    pub(super) fn unless_missing<T>(
        &mut self,
        cx: &mut Context,
        follow: bool,
        open: impl FnOnce(&mut Self, &mut Context) -> Result<T>,
    ) -> Result<T> {
        if !self.may_be_cached() {
            return open(self, cx);
        }
        let question = question(OPEN, follow);
        PathCache::fresh(cx).find(question, &self.path).transpose()?;
        open(self, cx).inspect_err(|&errno| self.learn(cx, question, Err(errno)))
    }

    fn may_be_cached(&self) -> bool {
        self.base.is_none() && self.path.len() <= MAX_RECALLED_PATH && !pseudo::covers(&self.path)
    }

    fn learn(&self, cx: &mut Context, question: Question, answer: Result<&[u8]>) {
        // With no link to the runtime's folders on the way, the last call was the only one.
        if self.links == 0 {
            cx.extensions.get::<PathCache>().learn(question, self.path.clone(), answer);
        }
    }
}
