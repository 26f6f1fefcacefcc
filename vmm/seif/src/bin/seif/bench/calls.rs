//! The rows for syscalls, hypercalls and messages.

use seif::Sandbox;

use super::Result;
use super::primitive::{Case, Primitive};
use super::results::Parts;
use super::samples::Samples;
use super::session::{self, Session};
use super::workload::Workload;

const EXIT: &str = "bare exit";

pub fn calls(session: &mut Session) -> Result<()> {
    const GETPPID: &str = "native getppid";
    const CLOCK: &str = "native clock_gettime";
    const STAT: [&str; 2] = ["native stat of a system file", "stat of a system file"];
    const PROTECT: [&str; 2] = ["native pair of mprotects", "pair of mprotects"];
    let case = Case { primitive: Primitive::GetLabel, payload: 0, clauses: 1 };
    session.measure([
        (GETPPID, &|it| it.native(Workload::Getppid, 1000)),
        ("getppid", &|it| it.guest(Workload::Getppid, 1000, false)),
        (CLOCK, &|it| it.native(Workload::Clock, 1000)),
        ("clock_gettime", &|it| it.guest(Workload::Clock, 1000, false)),
        (STAT[0], &|it| it.native(Workload::Stat, 300)),
        (STAT[1], &|it| it.guest(Workload::Stat, 300, true)),
        (PROTECT[0], &|it| it.native(Workload::Protect, 300)),
        (PROTECT[1], &|it| it.guest(Workload::Protect, 300, true)),
        (EXIT, &Session::bare_exits),
        ("hypercall, polled", &|it| in_guest(it, case, 2000, true)),
        ("hypercall, by doorbell", &|it| in_guest(it, case, 200, false)),
    ])?;
    session.compare("getppid", GETPPID, Some(1.));
    session.compare(STAT[1], STAT[0], Some(1.));
    session.compare(PROTECT[1], PROTECT[0], None);
    session.compare("clock_gettime", CLOCK, None);
    session.compare("hypercall, polled", GETPPID, Some(5.));
    session.compare("hypercall, by doorbell", EXIT, Some(1.1));
    Ok(())
}

pub fn parts(session: &mut Session) -> Result<()> {
    for primitive in Primitive::ALL {
        let sizes: &[_] = match primitive.has_payload() {
            true => &[(64, 1), (4096, 1), (65536, 1), (64, 8), (64, 32)],
            false => &[(0, 1), (0, 8), (0, 32)],
        };
        for &(payload, clauses) in sizes {
            let (case, name) = (Case { primitive, payload, clauses }, primitive.name());
            let [exit, check, polled, doorbell] = session.sample([
                (name, &Session::bare_exits),
                (name, &|it| case.in_monitor(it.count(50))),
                (name, &|it| in_guest(it, case, 150, true)),
                (name, &|it| in_guest(it, case, 20, false)),
            ])?;
            session.results.parts.push(Parts {
                primitive: name,
                payload_bytes: payload,
                label_clauses: clauses,
                exit: exit.median * primitive.calls(),
                dispatch: polled.median - check.median,
                label_check: check.median,
                polled,
                doorbell,
            });
        }
    }
    Ok(())
}

pub fn messages(session: &mut Session) -> Result<()> {
    const TRIP: [&str; 3] = ["native pipe round trip", "round trip, 64 B", "pipe round trip, 64 B"];
    const SMALL: [&str; 3] =
        ["native pipe, 64 B", "stream, 64 B, 1 a call", "stream, 64 B, 512 a call"];
    const LARGE: [&str; 3] =
        ["native pipe, 64 KiB", "stream, 64 KiB, 1 a call", "stream, 64 KiB, 8 a call"];
    session.measure([
        (EXIT, &Session::bare_exits),
        (TRIP[0], &|it| it.native(Workload::PipeRoundTrip, 1000)),
        (TRIP[1], &|it| it.guest(Workload::RoundTrip, 1000, true)),
        (TRIP[2], &|it| it.guest(Workload::PipeRoundTrip, 1000, true)),
    ])?;
    session.compare(TRIP[1], EXIT, Some(2.3));
    session.compare(TRIP[1], TRIP[0], None);
    session.compare(TRIP[2], TRIP[0], Some(2.));
    for ([pipe, single, batched], size, batch) in [(SMALL, 64, 512), (LARGE, 64 << 10, 8)] {
        session.measure([
            (pipe, &|it| it.native(Workload::PipeStream { size }, 20)),
            (single, &|it| it.guest(Workload::Stream { size, batch: 1 }, 3, true)),
            (batched, &|it| it.guest(Workload::Stream { size, batch }, 20, true)),
        ])?;
        session.compare(single, pipe, None);
        session.compare(batched, pipe, Some(1.));
    }
    Ok(())
}

fn in_guest(session: &Session, case: Case, count: u32, polling: bool) -> Result<Samples> {
    let ([label, _], mut task) = (case.labels()?, session.task(Workload::Primitive(case), count)?);
    task.label(label);
    let output = Sandbox::new().task(&task).polling(polling).output()?;
    session::read(&output.stdout, &output.stderr)
}
