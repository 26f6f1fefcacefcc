//! The requests of a session.

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use seif::{CallOptions, Cell, Chunk, Command, Label, Labeled, Process, Session};
use serde::Deserialize;
use serde_json::json;

use super::request::{self, Parsed, Past, Request, Seconds, Word};
use super::wire::Reply;
use super::workers::{Job, Service, lock};
use crate::error::Error;

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Run { command: CommandFields },
    Private { commands: Vec<CommandFields>, label: Parsed<Label> },
    Python,
    Raise { history: Past },
    State,
    Start { args: Vec<Word> },
    Write { process: u64, input: Option<Past> },
    CloseStdin { process: u64 },
    Read { process: u64, at: Parsed<Label> },
    Signal { process: u64, signal: u8 },
    Wait { process: u64 },
    Forget { process: u64 },
}

#[derive(Deserialize)]
pub struct InSession {
    #[serde(flatten)]
    action: Action,
    timeout: Option<Seconds>,
}

#[derive(Deserialize)]
pub struct CommandFields {
    #[serde(flatten)]
    program: Program,
    /// How many of the attached bytes are its input, and their history.
    #[serde(default)]
    size: usize,
    input: Option<Past>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Program {
    Args(Vec<Word>),
    ReadFile(Word),
    WriteFile(Word),
}

pub struct SessionService {
    session: Arc<Session>,
    max_output: usize,
    processes: Mutex<HashMap<u64, Arc<Process>>>,
    started: AtomicU64,
}

impl SessionService {
    pub fn new(session: Arc<Session>, max_output: usize) -> Self {
        Self { session, max_output, processes: Mutex::default(), started: AtomicU64::new(0) }
    }

    fn process(&self, number: u64) -> Result<Arc<Process>, Error> {
        let process = lock(&self.processes).get(&number).cloned();
        process.ok_or_else(|| Error::Request(format!("there is no process {number}")))
    }

    fn act(&self, action: Action, data: Vec<u8>, options: &CallOptions) -> Result<Reply, Error> {
        let (session, mut rest) = (&self.session, &data[..]);
        match action {
            Action::Run { command } => {
                return Ok(session.run(&command.take(&mut rest)?, options)?.into());
            }
            Action::Private { commands, label } => {
                let commands = commands.into_iter().map(|command| command.take(&mut rest));
                let commands: Vec<_> = commands.collect::<Result<_, _>>()?;
                return Ok(session.private(&commands, &label.0, options)?.into());
            }
            Action::Python => {
                return Ok(session.python(&String::from_utf8_lossy(&data), options)?.into());
            }
            Action::State => {
                return Ok(session.has_ended().map(|it| Reply::of(json!({ "ended": it }))).into());
            }
            Action::Start { args } => {
                let process = session.start(args.into_iter().map(OsString::from))?;
                let number = self.started.fetch_add(1, Relaxed) + 1;
                lock(&self.processes).insert(number, process.into());
                return Ok(Reply::of(json!({ "process": number })));
            }
            Action::Read { process, at } => {
                let chunk = self.process(process)?.read(&at.0, &options.interrupt);
                return Ok(match chunk.map_err(seif::Error::from)? {
                    Some(Chunk::Stdout(bytes)) => Reply(json!({ "stream": "stdout" }), vec![bytes]),
                    Some(Chunk::Stderr(bytes)) => Reply(json!({ "stream": "stderr" }), vec![bytes]),
                    None => Reply::done(),
                });
            }
            Action::Wait { process } => return Ok(self.process(process)?.wait(options).into()),
            Action::Raise { history } => session.raise(&request::history(Some(history))?)?,
            Action::Write { process, input } => {
                let data = Labeled::from_parts(data, request::history(input)?);
                self.process(process)?.write(&data, &options.interrupt)?;
            }
            Action::CloseStdin { process } => self.process(process)?.close_stdin(),
            Action::Signal { process, signal } => self.process(process)?.signal(signal.into()),
            Action::Forget { process } => {
                let process = lock(&self.processes).remove(&process);
                process.inspect(|process| process.signal(libc::SIGKILL));
            }
        }
        Ok(Reply::done())
    }
}

impl Service for SessionService {
    fn answer(&self, request: Request, data: Vec<u8>, job: &Job) -> Result<Reply, Error> {
        let Request::InSession(InSession { action, timeout }) = request else {
            return request.answer_without_guests();
        };
        let mut options = CallOptions::default();
        (options.timeout, options.max_output) = (timeout.map(|it| it.0), self.max_output);
        let interrupt = options.interrupt.clone();
        job.on_cancel(move || interrupt.set());
        self.act(action, data, &options)
    }

    fn stop(&self) {
        self.session.kill_handle().kill();
    }
}

impl CommandFields {
    fn take(self, attached: &mut &[u8]) -> Result<Command, Error> {
        let too_few = || Error::Request("a command's size is more than is attached".into());
        let input = attached.split_off(..self.size).ok_or_else(too_few)?;
        let command = match self.program {
            Program::Args(args) => Command::new(args.into_iter().map(OsString::from)),
            Program::ReadFile(path) => Command::read_file(OsString::from(path)),
            Program::WriteFile(path) => Command::write_file(OsString::from(path)),
        };
        Ok(command.input(Labeled::from_parts(input.into(), request::history(self.input)?)))
    }
}

impl From<Cell> for Reply {
    fn from(Cell { completed, value, error, figures, .. }: Cell) -> Self {
        let Self(mut fields, mut attachments) = completed.into();
        fields["has_value"] = value.is_some().into();
        fields["has_error"] = error.is_some().into();
        attachments.extend([value, error].map(|text| text.unwrap_or_default().into_bytes()));
        attachments.extend(figures);
        Self(fields, attachments)
    }
}
