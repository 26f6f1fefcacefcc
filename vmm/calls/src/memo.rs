//! The few labels that a task keeps using, with their text.

use std::collections::VecDeque;
use std::sync::Arc;

use seif_label::{Label, ParseError};

/// How many labels are kept each way.
const ENTRIES: usize = 8;
/// Longer text is not kept.
const MAX_TEXT: usize = 2048;

#[derive(Default)]
pub(crate) struct Memo {
    parsed: VecDeque<(Box<str>, Label)>,
    printed: VecDeque<(Label, Arc<str>)>,
}

impl Memo {
    pub fn parse(&mut self, text: &str) -> Result<Label, ParseError> {
        if let Some((_, label)) = self.parsed.iter().find(|(known, _)| **known == *text) {
            return Ok(label.clone());
        }
        let label: Label = text.parse()?;
        if text.len() <= MAX_TEXT {
            remember(&mut self.parsed, (text.into(), label.clone()));
        }
        Ok(label)
    }

    pub fn print(&mut self, label: &Label) -> Arc<str> {
        if let Some((_, text)) = self.printed.iter().find(|(known, _)| known == label) {
            return text.clone();
        }
        let text: Arc<str> = label.to_string().into();
        if text.len() <= MAX_TEXT {
            remember(&mut self.printed, (label.clone(), text.clone()));
        }
        text
    }
}

fn remember<T>(entries: &mut VecDeque<T>, entry: T) {
    entries.truncate(ENTRIES - 1);
    entries.push_front(entry);
}
