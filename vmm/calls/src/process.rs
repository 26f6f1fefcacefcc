//! Children, signals and groups.

use seif_abi::process::{CONTINUED, MAX_INHERITED, MAX_TITLE, NOT_EXITED, PEEK, STOPPED};
use seif_abi::task::exit;
use seif_abi::{Call, Reply};
use seif_monitor::{Errno, Identity, Monitor, News, Outcome, Pid, Usage, WaitFor};
use zerocopy::IntoBytes;

use crate::request::{Answer, Buffer, Request, done};
use crate::{Engine, Files};

/// The outcome that a guest means by the first two arguments of [`seif_abi::task::EXIT`]. It
/// cannot claim one that only the host gives, such as a limit.
pub fn exit_outcome(how: u64, code: u64) -> Option<Outcome> {
    let [code, ..] = code.to_le_bytes();
    match (how, code) {
        (exit::STATUS, _) => Some(Outcome::Exited(code)),
        (exit::SIGNAL, 1..=64) => Some(Outcome::Signaled(code)),
        (exit::FAULT, 1..=64) => Some(Outcome::Faulted(code)),
        (exit::NOT_STARTED, 126 | 127) => Some(Outcome::NotStarted(code)),
        _ => None,
    }
}

fn pid(word: u64) -> Result<Pid, Errno> {
    Pid::try_from(word.cast_signed()).or(Err(Errno::Invalid))
}

fn signal(word: u64) -> Result<u8, Errno> {
    u8::try_from(word).ok().filter(|&number| number <= 64).ok_or(Errno::Invalid)
}

fn word(number: i32) -> u64 {
    i64::from(number).cast_unsigned()
}

impl<E: Engine> Request<'_, E> {
    pub fn fork(&mut self, _: &Call) -> Answer {
        let (own, (child, pid)) =
            self.ask(|monitor, task| Ok((monitor.pid(task)?, monitor.fork(task)?)))?;
        let started = self.engine.start_clone(child, Reply::ok([word(own), 1]));
        self.launch(child, started).and(Ok(Reply::ok([word(pid), 0])))
    }

    pub fn reserve(&mut self, _: &Call) -> Answer {
        Ok(Reply::ok([word(self.ask(Monitor::reserve)?)]))
    }

    pub fn spawn(&mut self, call: &Call) -> Answer {
        let (pid, boot) = (pid(call.args[0])?, self.boot(Buffer::at(call, 1))?);
        let files = self.words(Buffer::at(call, 3), "the number of files", MAX_INHERITED)?;
        let pipes = self.words(Buffer::at(call, 5), "the number of pipes", MAX_INHERITED)?;
        if let Some(child) = self.ask(|monitor, task| monitor.equip(task, pid, &pipes))? {
            let started = self.engine.start_fresh(child, boot, Files::Inherited(files));
            started.map_err(crate::Failure::Engine)?;
            self.engine.monitor(|monitor| monitor.launch(child));
        }
        Ok(done(()))
    }

    pub fn abandon(&mut self, call: &Call) -> Answer {
        let pid = pid(call.args[0])?;
        let outcome = exit_outcome(call.args[1], call.args[2]).ok_or(Errno::Invalid)?;
        self.ask(|monitor, task| monitor.abandon(task, pid, outcome)).map(done)
    }

    pub fn wait(&mut self, call: &Call) -> Answer {
        let (which, has) = (pid(call.args[0])?, |flag| call.flags & flag != 0);
        let (stopped, continued) = (has(STOPPED), has(CONTINUED));
        let what = WaitFor { ended: !has(NOT_EXITED), stopped, continued, peek: has(PEEK) };
        let (pid, news) = self.ask(|monitor, task| monitor.wait(task, which, what))?;
        let usage = if let News::Ended(_, usage) = news { usage } else { Usage::default() };
        Ok(Reply::ok([word(pid), news.status().into(), usage.cpu, usage.peak_memory]))
    }

    pub fn report_stop(&mut self, call: &Call) -> Answer {
        let signal = Some(signal(call.args[0])?).filter(|&number| number != 0);
        self.ask(|monitor, task| monitor.report_stop(task, signal)).map(done)
    }

    pub fn auto_reap(&mut self, call: &Call) -> Answer {
        self.ask(|monitor, task| monitor.set_auto_reap(task, call.args[0] != 0)).map(done)
    }

    pub fn orphan_signal(&mut self, call: &Call) -> Answer {
        let (pid, signal) = (pid(call.args[0])?, signal(call.args[1]).ok());
        Ok(Reply::ok([self
            .ask(|monitor, task| monitor.set_orphan_signal(task, pid, signal))?
            .into()]))
    }

    pub fn signal(&mut self, call: &Call) -> Answer {
        let (which, number) = (pid(call.args[0])?, signal(call.args[1])?);
        let code = i32::try_from(call.args[2].cast_signed()).or(Err(Errno::Invalid))?;
        self.ask(|monitor, task| monitor.queue_signal(task, which, number, (code, call.args[3])))
            .map(done)
    }

    pub fn collect(&mut self, _: &Call) -> Answer {
        let Some((it, more)) = self.ask(Monitor::collect)? else { return Ok(done(())) };
        Ok(Reply::ok([it.number.into(), word(it.sender), word(it.code), it.value, more as u64]))
    }

    pub fn identity(&mut self, call: &Call) -> Answer {
        let pid = pid(call.args[0])?;
        let Identity { pid, parent, group, session } =
            self.ask(|monitor, task| monitor.identity(task, pid))?;
        Ok(Reply::ok([pid, parent, group, session].map(word)))
    }

    pub fn set_title(&mut self, call: &Call) -> Answer {
        let pid = pid(call.args[0])?;
        let title = self.bytes(Buffer::at(call, 1), "the length of the title", MAX_TITLE)?;
        self.ask(|monitor, task| monitor.set_title(task, pid, title.as_slice().into())).map(done)
    }

    pub fn title(&mut self, call: &Call) -> Answer {
        let pid = pid(call.args[0])?;
        let (title, is_blocked) = self.ask(|monitor, task| monitor.title(task, pid))?;
        self.give(Buffer::at(call, 1), &title, [is_blocked.into(), 0])
    }

    pub fn relatives(&mut self, call: &Call) -> Answer {
        let pids = self.ask(Monitor::relatives)?;
        self.give(Buffer::at(call, 0), pids.as_bytes(), [0; 2])
    }

    pub fn set_group(&mut self, call: &Call) -> Answer {
        let (pid, group) = (pid(call.args[0])?, pid(call.args[1])?);
        self.ask(|monitor, task| monitor.set_group(task, pid, group)).map(done)
    }

    pub fn new_session(&mut self, call: &Call) -> Answer {
        let pid = pid(call.args[0])?;
        Ok(Reply::ok([word(self.ask(|monitor, task| monitor.new_session(task, pid))?)]))
    }
}
