//! The few labels that a task keeps using, with their text.

use std::collections::VecDeque;
use std::sync::Arc;

use seif_label::{Label, ParseError};

/// How many labels are kept each way.
const ENTRIES: usize = 8;
/// And how many bytes they may take. The price of a task covers that.
const MAX_BYTES: usize = 24 << 10;

#[derive(Default)]
pub(crate) struct Memo {
    parsed: VecDeque<(Arc<str>, Label)>,
    printed: VecDeque<(Arc<str>, Label)>,
}

impl Memo {
    pub fn parse(&mut self, text: &str) -> Result<Label, ParseError> {
        if let Some((_, label)) = self.parsed.iter().find(|(known, _)| **known == *text) {
            return Ok(label.clone());
        }
        let label: Label = text.parse()?;
        remember(&mut self.parsed, text, &label);
        Ok(label)
    }

    pub fn print(&mut self, label: &Label) -> Arc<str> {
        if let Some((text, _)) = self.printed.iter().find(|(_, known)| known == label) {
            return text.clone();
        }
        let text: Arc<str> = label.to_string().into();
        remember(&mut self.printed, &text, label);
        text
    }
}

fn remember(entries: &mut VecDeque<(Arc<str>, Label)>, text: &str, label: &Label) {
    let size = |text: &str, label: &Label| text.len() + label.footprint();
    let Some(mut room) = MAX_BYTES.checked_sub(size(text, label)) else { return };
    entries.truncate(ENTRIES - 1);
    entries
        .retain(|(text, label)| room.checked_sub(size(text, label)).map(|it| room = it).is_some());
    entries.push_front((text.into(), label.clone()));
}
