//! A session's Python interpreter. `guest/init/interpreter.py` describes what passes between them.

use seif_init::wire::request;

use super::command::{Ending, Exchange, Output, append};
use super::link::{Job, Stream};
use super::{CallOptions, Command, INTERPRETER, Session, lock};
use crate::{Completed, Error, Labeled, Status};

/// The most figures that are kept of one cell.
const MAX_FIGURES: usize = 64;

/// What some Python code did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cell {
    /// What it printed. If it raised an exception, the status is 1 and stderr ends with `error`.
    pub completed: Completed,
    /// The `repr` of its last expression, unless that is `None`.
    pub value: Option<String>,
    /// The traceback of its exception.
    pub error: Option<String>,
    /// The Matplotlib figures that it left open, as PNG files.
    pub figures: Vec<Vec<u8>>,
}

pub(super) struct Interpreter {
    job: Job,
    marker: String,
    /// For each stream, the bytes that may be the start of a frame.
    unsorted: [Vec<u8>; 2],
}

/// The frames of one cell.
#[derive(Default)]
struct Frames {
    value: Option<Vec<u8>>,
    error: Option<Vec<u8>>,
    figures: Vec<Vec<u8>>,
    /// How many bytes those have together.
    size: usize,
    has_ended: [bool; 2],
}

impl Session {
    /// Runs code in the session's `python3`, which keeps its variables. Cells take turns.
    ///
    /// At a limit the code gets a `KeyboardInterrupt`. If it is still running two seconds later the
    /// interpreter is killed, and the next cell starts another.
    pub fn python(&self, code: &str, options: &CallOptions) -> Result<Labeled<Cell>, Error> {
        let (mut kept, mut notices) = (lock(&self.interpreter), Vec::new());
        let mut interpreter = match kept.take() {
            Some(interpreter) if !interpreter.job.has_ended() => interpreter,
            ended => {
                notices.extend(ended.map(|_| "the interpreter had ended, so this is a new one"));
                self.start_interpreter()?
            }
        };
        let Interpreter { job, marker, unsorted } = &mut interpreter;
        let (mut exchange, mut frames) =
            (Exchange::new(options, Some(libc::SIGINT)), Frames::default());
        let input = format!("{}\n{code}", code.len());
        let ending = exchange.run(job, input.as_bytes(), false, &mut |output, stream, bytes| {
            let unsorted = &mut unsorted[stream as usize];
            unsorted.extend(bytes);
            frames.sort(unsorted, marker.as_bytes(), stream, output);
        });

        if matches!(ending, Ending::Complete) {
            *kept = Some(interpreter);
        } else {
            exchange.output.add(Stream::Stdout, &unsorted[0]);
            exchange.output.add(Stream::Stderr, &unsorted[1]);
            notices.push("the interpreter has ended, and its variables are lost");
        }
        exchange.output.add(Stream::Stderr, frames.error.as_deref().unwrap_or_default());
        let ending = match ending {
            Ending::Complete if frames.error.is_some() => Ending::Ended(Status::Exited(1)),
            ending => ending,
        };
        let mut completed = self.tree.complete(exchange, &ending);
        completed.notices.extend(notices.into_iter().map(String::from));
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let (value, error) = (frames.value.map(text), frames.error.map(text));
        Ok(self.tree.labeled(Cell { completed, value, error, figures: frames.figures }))
    }

    fn start_interpreter(&self) -> Result<Interpreter, Error> {
        // It only has to differ from all that code prints by chance.
        let [high, low, ..] = crate::kvm::random_words().map_err(seif_engine::Error::Host)?;
        let (marker, job) = (format!("{high:016x}{low:016x}"), self.tree.link.job());
        let command = Command::new(["python3", "-u", INTERPRETER, &marker]);
        job.ask(request::START, &command.request(true)?);
        Ok(Interpreter { job, marker, unsorted: Default::default() })
    }
}

impl Frames {
    /// Takes all of `bytes` that is sure to be output or a whole frame.
    fn sort(&mut self, bytes: &mut Vec<u8>, marker: &[u8], stream: Stream, output: &mut Output) {
        let mut rest = &bytes[..];
        loop {
            let may_be_marker = |at: &usize| rest[*at..].iter().zip(marker).all(|(a, b)| a == b);
            let (printed, frame) =
                rest.split_at((0..rest.len()).find(may_be_marker).unwrap_or(rest.len()));
            output.add(stream, printed);
            rest = frame;
            let Some([tag, low, high, body @ ..]) = frame.get(marker.len()..) else { break };
            let len = u16::from_le_bytes([*low, *high]).into();
            let Some((data, after)) = body.split_at_checked(len) else { break };
            self.add(*tag, data, stream, output);
            rest = after;
        }
        bytes.drain(..bytes.len() - rest.len());
    }

    fn add(&mut self, tag: u8, data: &[u8], stream: Stream, output: &mut Output) {
        let room = output.limit().saturating_sub(self.size);
        self.size += data.len().min(room);
        let is_cut = |kept: &mut Vec<u8>| append(kept, data, kept.len() + room);
        match tag {
            b'v' => output.truncated |= is_cut(self.value.get_or_insert_default()),
            b'e' => output.truncated |= is_cut(self.error.get_or_insert_default()),
            b'n' if self.figures.len() < MAX_FIGURES && room > 0 => self.figures.push(Vec::new()),
            b'n' => (self.size, output.truncated) = (output.limit(), true),
            // Part of a figure is of no use.
            b'f' if room > 0 && self.figures.last_mut().is_some_and(is_cut) => {
                (_, output.truncated) = (self.figures.pop(), true);
            }
            b'.' => self.has_ended[stream as usize] = true,
            _ => {}
        }
        output.is_complete = self.has_ended == [true; 2];
    }
}
