//! What the host has said about absolute paths in the system folders, missing ones included.
//! Compilers and loaders ask about the same few again and again.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::Lookup;
use crate::files::pseudo;
use crate::kernel::Context;
use crate::platform::{Errno, Result, SECOND, clock, host};
use crate::sched::{Lifecycle, Transition};

/// All answers are dropped this often, so that changes from outside the run show.
const LIFETIME: u64 = SECOND / 2;
const MAX_ANSWERS: usize = 1024;
const MAX_PATH_LEN: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Question {
    Stat,
    Link,
    Access(u32),
}

/// A question, whether it follows a link at the end, and the path.
type Key = (Question, bool, Vec<u8>);

#[derive(Default)]
struct PathCache {
    answers: BTreeMap<Key, Result<Vec<u8>>>,
    /// They hold until then, and while the label has risen this often.
    until: u64,
    rises: u64,
}

/// A clone and a new program see the same folders.
impl Lifecycle for PathCache {
    fn after(&mut self, _: Transition) {
        let Self { answers: _, until: _, rises: _ } = self;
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
        if self.base.is_some() || self.path.len() > MAX_PATH_LEN || pseudo::covers(&self.path) {
            return ask(self, cx);
        }
        let (key, now) = ((question, self.follow, self.path.clone()), clock::now());
        let cache: &mut PathCache = cx.extensions.get();
        if cache.until <= now || cache.rises != host::rises() || cache.answers.len() >= MAX_ANSWERS
        {
            *cache =
                PathCache { answers: BTreeMap::new(), until: now + LIFETIME, rises: host::rises() };
        }
        if let Some(answer) = cache.answers.get(&key) {
            return answer.clone();
        }
        let answer = ask(self, cx);
        let is_about_the_file = match answer {
            Ok(_) => true,
            Err(Errno::EINVAL) => question == Question::Link,
            Err(errno) => errno == Errno::ENOENT,
        };
        // With no link to the runtime's folders on the way, the last call was the only one.
        if is_about_the_file && self.links == 0 && host::file::was_lasting() {
            cx.extensions.get::<PathCache>().answers.insert(key, answer.clone());
        }
        answer
    }
}
