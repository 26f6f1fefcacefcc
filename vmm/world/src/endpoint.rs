//! What `--net` says.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use seif_label::{Label, ParseError};

use crate::WorldError;

/// A TCP server that tasks may connect to.
///
/// ```
/// let endpoint: seif_world::Endpoint = "[::1]:8080=alice".parse()?;
/// assert_eq!((endpoint.host.as_str(), endpoint.port), ("::1", 8080));
/// # Ok::<(), seif_world::EndpointError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Endpoint {
    /// A name or an IP address, without brackets.
    pub host: String,
    /// The port.
    pub port: u16,
    /// The label of what is sent to it and received from it.
    pub label: Label,
}

/// Why a text is not `HOST:PORT[=LABEL]`.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EndpointError {
    /// The port is missing, or the text is a URL.
    #[error("an endpoint is HOST:PORT[=LABEL] with no scheme or path, as in example.org:443")]
    Shape,
    /// The host is neither a name nor an address.
    #[error("the host {0:?} must be an ASCII name, an IPv4 address or an IPv6 address in brackets")]
    Host(String),
    /// The port is out of range.
    #[error("the port {0:?} must be a number from 1 to 65535")]
    Port(String),
    /// The label is malformed.
    #[error("bad label: {0}")]
    Label(ParseError),
}

impl Endpoint {
    /// The server at `host`, a name or an IP address.
    pub fn new(host: impl Into<String>, port: u16, label: Label) -> Self {
        Self { host: host.into(), port, label }
    }

    /// Fails if `other` gives the same host and port another label. No name is looked up.
    pub fn check_against(&self, other: &Self) -> Result<(), WorldError> {
        if self.label != other.label && self.place() == other.place() {
            return Err(WorldError::SameServer(self.clone().into(), other.clone().into()));
        }
        Ok(())
    }

    /// The host, spelled in one way, and the port. Endpoints that agree in these are one server.
    #[doc(hidden)]
    pub fn place(&self) -> (String, u16) {
        match self.host.parse::<IpAddr>() {
            Ok(address) => (address.to_canonical().to_string(), self.port),
            Err(_) => (self.host.trim_end_matches('.').to_ascii_lowercase(), self.port),
        }
    }

    pub(crate) fn fmt_address(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{open}{}{close}:{}", self.host, self.port)
    }
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let (address, label) = text.split_once('=').unwrap_or((text, "public"));
        if address.contains('/') || address.ends_with(']') {
            return Err(EndpointError::Shape);
        }
        let (host, port) = address.rsplit_once(':').ok_or(EndpointError::Shape)?;
        let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if is_name(host) => host,
            _ => return Err(EndpointError::Host(host.to_owned())),
        };
        let number = port.parse().ok().filter(|&number| number != 0);
        let port = number.ok_or_else(|| EndpointError::Port(port.to_owned()))?;
        Ok(Self::new(host, port, label.parse().map_err(EndpointError::Label)?))
    }
}

fn is_name(host: &str) -> bool {
    (1..=254).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_address(f)?;
        write!(f, "={}", self.label)
    }
}
