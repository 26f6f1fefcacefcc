//! What a parent sets aside for a child.

use seif_sdk::{self as seif, Bytes, Error, Labeled, Outgoing, Sandbox, TaskResult};

use crate::scenarios;

scenarios! {
    each_budget_ends_in_an_error_for_the_child_alone,
    a_lossy_stream_upward_never_runs_out,
}

/// How often `step` succeeds in a child before its budget is spent.
fn steps_allowed(options: Sandbox, step: impl Fn() -> seif::Result<()>) -> TaskResult<usize> {
    let count = || match (0..1000).find_map(|done| Some((done, step().err()?))) {
        Some((done, Error::Budget(_))) => Ok(done),
        other => Err(format!("{other:?}").into()),
    };
    let allowed = options.to_labeled("public", count)?.join()?;
    Ok(step().map(|()| allowed)?)
}

fn each_budget_ends_in_an_error_for_the_child_alone() -> TaskResult {
    let me = seif::task_id()?;
    let spawn = || seif::sandbox(|| Ok(seif::recv().map(drop)?)).map(drop);
    assert_eq!(steps_allowed(Sandbox::new().tasks(4), spawn)?, 3);
    let send = || seif::send(me, &Bytes([0; 10_000]));
    assert_eq!(steps_allowed(Sandbox::new().queued(55_000), send)?, 5);
    let label = || Labeled::new("public", &0).map(drop);
    // It inherits the results of the two children before it.
    assert_eq!(steps_allowed(Sandbox::new().handles(10), label)?, 8);
    Ok(())
}

fn a_lossy_stream_upward_never_runs_out() -> TaskResult {
    let me = seif::task_id()?;
    Sandbox::new().queued(100_000).spawn(|| {
        let message = Outgoing::new(me, &Bytes([0; 1000]))?.label("alice").lossy();
        (0..500).try_for_each(|_| message.send())?;
        Ok(seif::send(me, "done")?)
    })?;
    seif::recv()?;
    seif::set_label("alice")?;
    let received = std::iter::from_fn(|| seif::try_recv().transpose()).count();
    assert!((1..100).contains(&received), "{received}");
    Ok(())
}
