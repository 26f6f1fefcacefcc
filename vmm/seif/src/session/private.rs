//! Commands that run in a throwaway copy of a session.
//!
//! Init makes a sandbox at its own label, which freezes. The host clones that as it would any
//! template: at a label that is also its clearance, with a copy of `/tmp` and a budget of its own.
//! So the copy can write nothing that the session can see, and costs it nothing.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use seif_init::wire::request;

use super::command::{Ending, Exchange, TICK};
use super::link::{Event, Interest, Link, Peer};
use super::{CallOptions, Command, Session, lock};
use crate::{Completed, Error, History, Instance, Label, Labeled, Status, Template};

/// How long a copy may take to freeze, and the last one to make room for it.
const PATIENCE: Duration = Duration::from_secs(10);

impl Session {
    /// Sets the highest label that a private command may have. The default is the session's own
    /// clearance.
    pub fn set_private_clearance(&mut self, label: Label) {
        self.private_clearance = label;
    }

    /// Runs commands in a throwaway copy, one after another until one fails, and gives their output
    /// and the last status. The copy has the session's files, and none of its processes or its privilege.
    ///
    /// The copy and the result are at the join of `label` and the session's, whatever is read. The
    /// inputs must flow there. Private commands of one session take turns.
    pub fn private(
        &self,
        commands: &[Command],
        label: &Label,
        options: &CallOptions,
    ) -> Result<Labeled<Completed>, Error> {
        History::from(label.join(&self.tree.first_label)?).check(&self.private_clearance)?;
        commands.iter().try_for_each(|command| command.request(false).map(drop))?;

        let _copying = lock(&self.copying);
        let mut exchange = Exchange::new(options, None);
        let template = self.freeze_a_copy(&mut exchange);
        let mut history = self.tree.link.history();
        history.add(&self.tree.first_label, || "the session started there".into());
        history.add(label, || "that is the private command's label".into());
        // Whether an input fits may be secret, and the session can tell whether it was copied. So
        // that came first. Its own label may be secret too, and is not named.
        for input in commands.iter().map(|command| command.input.history()) {
            input.check(history.label()).or_else(|_| input.check(label))?;
        }
        let Some(instance) = template.and_then(|it| spawn(&it, history.label())) else {
            let notices = vec!["the session could not be copied".into()];
            return Ok(Labeled::from_parts(exchange.finish(Status::Signaled(9), notices), history));
        };
        let id = instance.id().0;
        let copy = Link::start(Peer::Copy { instance, history: history.clone() })?;
        let ending = run_all(commands, &copy, &mut exchange);
        self.tree.shared.engine.kill_task(id);

        let (ending, mut notices) = (ending?, Vec::new());
        if matches!(ending, Ending::InitEnded) {
            self.tree.shared.engine.wait_task(id);
            let cause = self.tree.shared.observer.task_report(id).map(|report| report.cause);
            notices.extend(cause.map(|it| format!("the copy {}", crate::trace::escape(&it))));
        }
        Ok(Labeled::from_parts(exchange.finish(ending.status(), notices), history))
    }

    fn freeze_a_copy(&self, exchange: &mut Exchange) -> Option<Template> {
        let (job, asker) = (self.tree.link.job(), self.label());
        job.ask(request::COPY, &[]);
        let copy = loop {
            match job.next(Interest::Output, exchange.patience()) {
                Some(Event::Copied(copy)) => break copy,
                Some(Event::Ended(_)) => return None,
                _ if exchange.must_stop() => return None,
                _ => {}
            }
        };
        // Init may name any task. One below the session must not notice the request, and one above
        // the private command's label fails in the same way, whatever it does.
        let (engine, init) = (&self.tree.shared.engine, self.tree.link.ends().1);
        engine.adopt_template(copy.0, init.0, &asker, PATIENCE).then_some(())?;
        let template =
            Template::new(self.tree.shared.clone(), copy.0, (Label::bottom(), Label::top()));
        self.tree.link.send(copy, &asker, (request::FREEZE, 0), &[]);
        engine.wait_frozen(copy.0).then_some(template)
    }
}

/// How the last copy's processes end is secret, so this one waits for their room.
fn spawn(template: &Template, label: &Label) -> Option<Instance> {
    let start = Instant::now();
    loop {
        match template.spawn(label) {
            Err(Error::Budget) if start.elapsed() < PATIENCE => thread::sleep(TICK),
            spawned => return spawned.ok(),
        }
    }
}

fn run_all(
    commands: &[Command],
    copy: &Arc<Link>,
    exchange: &mut Exchange,
) -> Result<Ending, Error> {
    let mut ending = Ending::Complete;
    for command in commands {
        ending = command.run(copy, exchange)?;
        if !ending.status().success() {
            break;
        }
    }
    Ok(ending)
}
