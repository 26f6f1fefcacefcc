//! `seif serve`: runs, templates and sessions for a program in any language, over stdio.
//!
//! A process is confined for good to what its run reaches, so a server starts one thing only.

mod request;
mod session;
mod wire;
mod workers;

use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread;

use clap::Args;
use seif::{KillHandle, Labeled, Report, Sandbox, Stdio, Template};
use serde_json::json;

use crate::error::Error;
use crate::records::Records;
use crate::signals::Signals;
use request::{Request, Start};
use session::SessionService;
pub use wire::Broken;
use wire::{Incoming, Reader, Reply, Writer};
use workers::{Job, Service};

/// How much of a template's stderr is kept, to explain a warm-up that failed.
const MAX_WARM_UP_OUTPUT: u64 = 64 << 10;

#[derive(Args)]
pub struct Serve {
    /// The version of the protocol that the client speaks
    #[arg(long, value_name = "N", default_value = "1", value_parser = ["1"])]
    protocol: String,
}

/// The client, and the request by which it started something.
struct Client {
    id: u64,
    reader: Option<Reader>,
    writer: Arc<Writer>,
    end: Option<mpsc::Receiver<Result<(), Broken>>>,
    signals: Option<Signals>,
}

/// What a server has started, as far as requests go.
struct Started {
    run: KillHandle,
    template: Option<Arc<std::sync::OnceLock<Template>>>,
}

impl Serve {
    pub fn execute(self) -> Result<u8, Error> {
        let (mut reader, writer) = wire::open().map_err(Error::Output)?;
        while let Some(Incoming { id, request, data }) = reader.next()? {
            let (start, serve): (_, fn(&mut Client, Start, Vec<u8>) -> _) = match request {
                Ok(Request::Run(start)) => (start, Client::run),
                Ok(Request::Template(start)) => (start, Client::template),
                Ok(Request::Session(start)) => (start, Client::session),
                other => {
                    writer.send(id, other.and_then(Request::answer_without_guests));
                    continue;
                }
            };
            let (reader, writer) = (Some(reader), Arc::new(writer));
            let mut client = Client { id, reader, writer, end: None, signals: None };
            let last = serve(&mut client, start, data);
            client.signals.inspect(Signals::pass_on);
            client.writer.send(client.id, last);
            return Ok(client.end.and_then(|end| end.try_recv().ok()).transpose().and(Ok(0))?);
        }
        Ok(0)
    }
}

/// The id of the last message, once the request that started the server has been answered.
const UNASKED: u64 = 0;

impl Client {
    fn run(&mut self, mut start: Start, data: Vec<u8>) -> Result<Reply, Error> {
        let input = Labeled::from_parts(data, request::history(start.input.take())?);
        let (options, max_output) = (start.options()?, start.max_output()?);
        let mut sandbox = options.sandbox();
        let mut records = options.records(&mut sandbox)?;
        let run = self.start(&mut sandbox, &mut records, |it| it.spawn_labeled(input))?;
        self.listen(Started { run: run.kill_handle(), template: None }, run.kill_handle())?;
        match run.max_output(max_output).wait() {
            Ok((result, report)) => finish(&mut records, Ok(report)).and(Ok(result.into())),
            Err(error) => finish(&mut records, Err(error)),
        }
    }

    fn template(&mut self, start: Start, _: Vec<u8>) -> Result<Reply, Error> {
        let options = start.options()?;
        let mut task = options.task.task(&options.command);
        options.bounds.apply_to_task(task.stdin(Stdio::null()).stdout(Stdio::null()));
        let mut sandbox = Sandbox::new();
        sandbox.confine(true).template("template", task.stderr(Stdio::piped()));
        options.run.apply(&mut sandbox);
        let mut records = options.records(&mut sandbox)?;
        let mut run = self.start(&mut sandbox, &mut records, Sandbox::spawn)?;

        let (stderr, template) = (run.stderr.take(), Arc::default());
        let drain =
            thread::Builder::new().spawn(move || stderr.map(first_part).unwrap_or_default());
        let drain = drain.map_err(Error::Thread)?;
        let service = Started { run: run.kill_handle(), template: Some(Arc::clone(&template)) };
        self.listen(service, run.kill_handle())?;
        match run.labeled_template("template") {
            Ok(frozen) => {
                template.get_or_init(|| frozen);
                self.writer.send(std::mem::replace(&mut self.id, UNASKED), Ok(Reply::done()));
                self.outlast(finish(&mut records, run.wait()))
            }
            Err(seif::Error::NotFrozen(report)) => {
                run.kill_handle().kill();
                finish(&mut records, run.wait())?;
                let cause = match report.status {
                    seif::Status::Withheld => "rose above its stdio label, and ended",
                    _ => &report.cause,
                };
                let failure = format!("the template {cause} before it called freeze");
                let label = options.bounds.stdio_label.or(options.task.label).unwrap_or_default();
                let stderr = drain.join().unwrap_or_default();
                Ok(Reply(json!({ "failure": failure }), vec![stderr]).at(&label.into()))
            }
            Err(error) => finish(&mut records, Err(error)),
        }
    }

    fn session(&mut self, start: Start, _: Vec<u8>) -> Result<Reply, Error> {
        let (options, max_output) = (start.options()?, start.max_output()?);
        let has_stdio =
            options.bounds.stdio_label.is_some() || options.bounds.stdin_label.is_some();
        if has_stdio || matches!(options.run.rise, Some(crate::options::Rise::Alone)) {
            let rule = "a session rises together, and its results have its own label";
            return Err(Error::Request(rule.into()));
        }
        let mut sandbox = options.sandbox();
        let mut records = options.records(&mut sandbox)?;
        let mut session = self.start(&mut sandbox, &mut records, Sandbox::spawn_session)?;
        start.private_clearance.into_iter().for_each(|it| session.set_private_clearance(it.0));
        let session = Arc::new(session);
        self.listen(SessionService::new(session.clone(), max_output), session.kill_handle())?;
        self.writer.send(std::mem::replace(&mut self.id, UNASKED), Ok(Reply::done()));

        self.outlast(finish(&mut records, session.wait()))
    }

    /// Waits for the client to go. That the run has ended may be secret, so it is told only inside
    /// results.
    fn outlast(&mut self, last: Result<Reply, Error>) -> Result<Reply, Error> {
        self.signals.iter().for_each(Signals::pass_on);
        self.end.take().and_then(|end| end.recv().ok()).transpose()?;
        last
    }

    /// Starts the run on this thread. Landlock binds only it, and the threads that it starts later.
    fn start<R>(
        &mut self,
        sandbox: &mut Sandbox,
        records: &mut Records,
        spawn: impl FnOnce(&mut Sandbox) -> Result<R, seif::Error>,
    ) -> Result<R, Error> {
        let loaded = sandbox.load_images(|_| {});
        self.signals = Some(Signals::block());
        loaded.and_then(|()| spawn(sandbox)).or_else(|error| {
            records.write_report(Err(&error))?;
            Err(error.into())
        })
    }

    fn listen(&mut self, service: impl Service, run: KillHandle) -> Result<(), Error> {
        self.signals.iter().try_for_each(|it| it.watch(run.clone())).map_err(Error::Signals)?;
        let workers = self.reader.take().map(|it| workers::start(service, it, self.writer.clone()));
        self.end = workers.transpose().map_err(Error::Thread)?;
        Ok(())
    }
}

fn finish(records: &mut Records, result: Result<Report, seif::Error>) -> Result<Reply, Error> {
    records.write_report(result.as_ref())?;
    result.map(|_| Reply::done()).map_err(|error| records.locate(error))
}

/// Reads a stream to its end, and keeps the start.
fn first_part(mut stream: impl Read) -> Vec<u8> {
    let mut start = Vec::new();
    let kept = (&mut stream).take(MAX_WARM_UP_OUTPUT).read_to_end(&mut start);
    // A pipe that cannot be read has nothing more to keep.
    let _ = kept.and_then(|_| io::copy(&mut stream, &mut io::sink()));
    start
}

impl Service for Started {
    fn answer(&self, request: Request, data: Vec<u8>, job: &Job) -> Result<Reply, Error> {
        match (request, self.template.as_ref().and_then(|it| it.get())) {
            (Request::Call { input, timeout }, Some(template)) => {
                let call = template.call(Labeled::from_parts(data, request::history(input)?))?;
                let (call, own) = (Arc::new(call), timeout.map(|it| it.0));
                let other = Arc::clone(&call);
                job.on_cancel(move || other.kill());
                Ok(call.wait(own).into())
            }
            (request, _) => request.answer_without_guests(),
        }
    }

    fn stop(&self) {
        self.run.kill();
    }
}
