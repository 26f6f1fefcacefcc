//! An HTTP service that answers each request in a clone of a warm Python template, at the caller's
//! label. It serves `app/handler.py` and `data/` from the working directory.

use std::error::Error;
use std::thread;
use std::time::Duration;

use seif::{Label, Mount, Sandbox, Stdio, Task, Template};
use tiny_http::{Request, Response, Server};

/// Bearer tokens and their principals. A real service would ask its identity provider.
const CALLERS: [(&str, &str); 2] = [("alice-token", "alice"), ("bob-token", "bob")];
const WORKERS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

fn main() -> Result<()> {
    let mut handler = Task::new("/usr/bin/python3");
    handler.arg("/app/handler.py").mount(Mount::read_only("app", "/app", Label::public()));
    handler.stdin(Stdio::null()).stdout(Stdio::null()).memory(256 << 20);
    for (_, name) in CALLERS {
        let folder = format!("data/{name}");
        handler.mount(Mount::read_only(&folder, format!("/{folder}"), name.parse()?));
    }
    let mut run = Sandbox::new().template("handler", &handler).spawn()?;
    let template = run.template("handler")?;

    let server = Server::http("127.0.0.1:0")?;
    println!("{}", server.server_addr());
    thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| server.incoming_requests().for_each(|it| serve(&template, it)));
        }
    });
    Ok(())
}

fn serve(template: &Template, request: Request) {
    let (status, body) = match caller(&request).map(|name| answer(template, name, request.url())) {
        Some(Ok(body)) => (200, body),
        Some(Err(error)) => (500, format!("the handler gave no answer: {error}\n").into()),
        None => (401, "unknown token\n".into()),
    };
    // A caller that has hung up is no concern of the others.
    let _ = request.respond(Response::from_data(body).with_status_code(status));
}

fn caller(request: &Request) -> Option<&'static str> {
    let header = request.headers().iter().find(|header| header.field.equiv("Authorization"))?;
    let token = header.value.as_str().strip_prefix("Bearer ")?;
    CALLERS.iter().find(|(known, _)| *known == token).map(|&(_, name)| name)
}

/// The clone's clearance is the caller's label, so whatever it says may go to the caller.
/// Dropping it ends it, and with it all that it remembers.
fn answer(template: &Template, caller: &str, path: &str) -> Result<Vec<u8>> {
    let clone = template.spawn(&caller.parse()?)?;
    clone.send(path)?;
    Ok(clone.recv_timeout(PATIENCE)?.ok_or("it took too long")?.data)
}
