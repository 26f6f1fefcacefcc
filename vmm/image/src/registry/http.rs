//! HTTP requests, made by `curl`. That brings the host's proxies and certificates, and keeps TLS
//! out of the process that holds a run's secrets.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

/// The most bytes in the headers of one answer.
const MAX_HEAD: u64 = 256 << 10;
const MAX_REDIRECTS: usize = 5;
/// The exit status of `curl` when the server does not speak TLS.
const NO_TLS: i32 = 35;

#[rustfmt::skip]
const OPTIONS: &[&str] = &[
    "--disable", "--silent", "--show-error", "--include", "--suppress-connect-headers", "--globoff",
    "--proto", "=http,https", "--connect-timeout", "30", "--speed-limit", "1", "--speed-time", "60",
    "--user-agent", concat!("seif/", env!("CARGO_PKG_VERSION")), "--config", "-",
];

pub(super) struct Client {
    curl: PathBuf,
    /// Whether the registry is on this machine, and may name other servers on it.
    is_local: bool,
}

/// A request, as lines of `curl`'s configuration. They go through a pipe, since they hold secrets.
#[derive(Clone, Default)]
pub(super) struct Request {
    pub url: String,
    /// It is sent only to the server of `url`, and not after a redirect to another.
    pub authorization: Option<String>,
    pub options: Vec<(&'static str, String)>,
}

/// An answer, whose body is still to be read.
pub(super) struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    body: BufReader<ChildStdout>,
    curl: Child,
}

/// The first `name` on `PATH` that may be run.
pub(super) fn on_path(name: &str, may_run: &dyn Fn(&Path) -> bool) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let mut paths = std::env::split_paths(&folders).map(|folder| folder.join(name));
    paths.find(|path| path.is_absolute() && path.is_file() && may_run(path))
}

/// The scheme and the host of a URL.
fn origin(url: &str) -> &str {
    let start = url.find("://").map_or(0, |at| at + 3);
    &url[..url[start..].find(['/', '?', '#']).map_or(url.len(), |end| start + end)]
}

/// Whether a host, with or without a port, is this machine.
pub(super) fn is_loopback(host: &str) -> bool {
    let without_port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = without_port.map_or(host, |(host, _)| host).trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Whether a request failed because the server speaks plain HTTP.
pub(super) fn lacks_tls(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported
}

impl Client {
    pub fn new(host: &str, may_run: &dyn Fn(&Path) -> bool) -> io::Result<Self> {
        let system = Some(PathBuf::from("/usr/bin/curl")).filter(|path| path.is_file());
        let missing = || io::Error::other("pulling needs curl, which is not installed");
        let curl = system.or_else(|| on_path("curl", may_run)).ok_or_else(missing)?;
        Ok(Self { curl, is_local: is_loopback(host) })
    }

    /// Follows redirects.
    pub fn send(&self, mut request: Request) -> io::Result<Response> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_once(&request)?;
            let is_redirect = matches!(response.status, 301..=303 | 307 | 308);
            let Some(location) = response.header("location").filter(|_| is_redirect) else {
                return Ok(response);
            };
            let here = origin(&request.url);
            let url = if location.starts_with('/') {
                format!("{here}{location}")
            } else {
                location.into()
            };
            if origin(&url) != here {
                request.authorization = None;
                request.options.retain(|(option, _)| *option == "header");
            }
            request.url = url;
        }
        Err(io::Error::other("there are too many redirects"))
    }

    fn send_once(&self, request: &Request) -> io::Result<Response> {
        let (scheme, host) = origin(&request.url).split_once("://").unwrap_or_default();
        let is_local = self.is_local && is_loopback(host);
        if scheme != "https" && !(scheme == "http" && is_local) {
            return Err(io::Error::other(format!(
                "it points to {scheme}://{host}, which is not HTTPS"
            )));
        }
        let mut options = request.options.clone();
        options.push(("url", request.url.clone()));
        options.extend(
            request.authorization.iter().map(|it| ("header", format!("Authorization: {it}"))),
        );
        options.extend(is_local.then(|| ("noproxy", "*".into())));
        let mut config = String::new();
        for (option, value) in options {
            if value.contains(char::is_control) {
                return Err(io::Error::other(
                    "a token or an address has a control character in it",
                ));
            }
            config += &match value.replace('\\', r"\\").replace('"', "\\\"") {
                flag if flag.is_empty() => format!("{option}\n"),
                quoted => format!("{option} = \"{quoted}\"\n"),
            };
        }
        let mut command = Command::new(&self.curl);
        command.args(OPTIONS).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut curl = command.spawn()?;
        let (input, output) = (curl.stdin.take(), curl.stdout.take());
        let body = BufReader::new(output.ok_or(io::ErrorKind::BrokenPipe)?);
        let mut response = Response { status: 0, headers: Vec::new(), body, curl };
        input.ok_or(io::ErrorKind::BrokenPipe)?.write_all(config.as_bytes())?;
        response.read_head().map(|()| response)
    }
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, it)| &**it)
    }

    fn read_head(&mut self) -> io::Result<()> {
        let mut left = MAX_HEAD;
        loop {
            let mut bytes = Vec::new();
            left -= self.body.by_ref().take(left).read_until(b'\n', &mut bytes)? as u64;
            if left == 0 {
                return Err(io::Error::other("the answer's headers are too long"));
            }
            if bytes.is_empty() {
                return self.outcome().and(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            let line = String::from_utf8_lossy(&bytes);
            match line.trim_end() {
                "" if self.status >= 200 => return Ok(()),
                line if line.starts_with("HTTP/") => {
                    self.status =
                        line.split(' ').nth(1).and_then(|it| it.parse().ok()).unwrap_or(0);
                }
                line => {
                    let header = line.split_once(':');
                    self.headers
                        .extend(header.map(|(name, value)| (name.into(), value.trim().into())));
                }
            }
        }
    }

    /// How `curl` ended, once its output has.
    fn outcome(&mut self) -> io::Result<()> {
        let mut complaint = String::new();
        if let Some(stderr) = self.curl.stderr.take() {
            stderr.take(4096).read_to_string(&mut complaint)?;
        }
        let first = complaint.lines().next().unwrap_or("the transfer failed");
        match self.curl.wait()?.code() {
            Some(0) => Ok(()),
            Some(NO_TLS) => Err(io::Error::new(io::ErrorKind::Unsupported, first)),
            _ => Err(io::Error::other(first)),
        }
    }
}

impl Read for Response {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.body.read(into)? {
            0 if !into.is_empty() => self.outcome().map(|()| 0),
            count => Ok(count),
        }
    }
}

impl Drop for Response {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.curl.kill();
        let _ = self.curl.wait();
    }
}
