//! Writes the trace, within its size limit.

use std::io::{self, Write};
use std::time::Instant;

use crate::trace::{Event, MAX_BYTES, Record};

/// Frequent records are written this many bytes at a time.
const BATCH: usize = 64 << 10;
/// Kept free for the last record.
const RESERVE: usize = 128;

pub(super) struct Tracer {
    sink: Box<dyn Write + Send>,
    start: Instant,
    pending: Vec<u8>,
    bytes: usize,
    limit: usize,
    dropped: u64,
    failure: Option<io::Error>,
}

impl Tracer {
    pub fn new(sink: Box<dyn Write + Send>, start: Instant) -> Self {
        let limit = MAX_BYTES - RESERVE;
        Self { sink, start, pending: Vec::new(), bytes: 0, limit, dropped: 0, failure: None }
    }

    /// Frequent events may fill only half of the trace, so that rises and denials outlast them.
    pub fn record(&mut self, event: Event) {
        let is_frequent = matches!(
            event,
            Event::Message { .. } | Event::Receive { .. } | Event::Privilege { .. }
        );
        self.append(event, if is_frequent { self.limit / 2 } else { self.limit });
        if !is_frequent || self.pending.len() >= BATCH {
            self.write();
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.append(Event::End { dropped: self.dropped }, self.limit + RESERVE);
        self.write();
        self.failure.map_or_else(|| self.sink.flush(), Err)
    }

    fn append(&mut self, event: Event, limit: usize) {
        let time_us = self.start.elapsed().as_micros().try_into().unwrap_or(u64::MAX);
        let line = (self.bytes < limit).then(|| serde_json::to_vec(&Record { time_us, event }));
        match line {
            Some(Ok(line)) if self.bytes + line.len() < limit => {
                self.bytes += line.len() + 1;
                self.pending.extend(line);
                self.pending.push(b'\n');
            }
            _ => self.dropped += 1,
        }
    }

    fn write(&mut self) {
        if self.failure.is_none() {
            self.failure = self.sink.write_all(&self.pending).err();
        }
        self.pending.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::Label;

    #[test]
    fn a_flood_of_messages_leaves_room_for_rises_and_is_counted() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut tracer = Tracer { limit: 2000, ..Tracer::new(Box::new(writer), Instant::now()) };
        let (task, label) = ("1".parse().unwrap(), Label::public());
        for _ in 0..100 {
            tracer.record(Event::Receive { task, from: task, label: label.clone(), bytes: 1 });
        }
        tracer.record(Event::Rise {
            task,
            from: label,
            to: Label::top(),
            by: None,
            cause: "x".into(),
            hides: true,
        });
        tracer.finish().unwrap();

        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        let events: Vec<_> =
            text.lines().map(|line| line.parse::<Record>().unwrap().event).collect();
        let [kept @ .., Event::Rise { .. }, Event::End { dropped }] = &events[..] else {
            panic!("{text}")
        };
        assert!(text.len() <= 2000 && !kept.is_empty());
        assert_eq!(kept.len() as u64 + dropped, 100);
    }
}
