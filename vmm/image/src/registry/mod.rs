//! Pulls from a registry, by OCI's distribution protocol.

mod credentials;
mod http;

use std::io::{self, Read};
use std::path::Path;

use serde::Deserialize;

use crate::reference::{DOCKER_HUB, Name, Version};
use crate::store::{self, Blob, Parts, Store};
use crate::{Cause, Result, format};
use credentials::Credentials;
use http::{Client, Request, Response};

const ACCEPT: &str = "Accept: application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json";

/// One repository of a registry.
pub(crate) struct Registry<'a> {
    name: Name,
    scheme: &'static str,
    client: Client,
    authorization: Option<String>,
    may_run: &'a dyn Fn(&Path) -> bool,
}

#[derive(Deserialize)]
struct Token {
    token: Option<String>,
    access_token: Option<String>,
}

impl<'a> Registry<'a> {
    pub fn connect(name: &Name, may_run: &'a dyn Fn(&Path) -> bool) -> Result<(Self, Parts)> {
        let client =
            Client::new(&name.host, may_run).map_err(|it| Cause::Registry(it.to_string()))?;
        let mut registry =
            Self { name: name.clone(), scheme: "https", client, authorization: None, may_run };
        let version = match &name.version {
            Version::Tag(tag) => tag.clone(),
            Version::Digest(digest) => digest.to_string(),
        };
        let bytes = format::read(registry.get(&format!("manifests/{version}"))?, "manifest")?;
        if let Version::Digest(digest) = &name.version {
            digest.check(&bytes)?;
        }
        let parts = store::parts_of(&mut registry, format::parse(&bytes, "manifest")?)?;
        Ok((registry, parts))
    }

    /// Logs in when asked to, which may be again if a token has expired.
    fn get(&mut self, path: &str) -> Result<Response> {
        let mut response = self.send(path).map_err(|error| self.unreachable(&error))?;
        if let Some(challenge) =
            response.header("www-authenticate").filter(|_| response.status == 401)
        {
            self.authorization = self.answer(challenge)?;
            response = self.send(path).map_err(|error| self.unreachable(&error))?;
        }
        self.accepted(response)
    }

    fn send(&mut self, path: &str) -> io::Result<Response> {
        let Name { host, repository, .. } = &self.name;
        let server = if host == DOCKER_HUB { "registry-1.docker.io" } else { host };
        let sent = self.client.send(Request {
            url: format!("{}://{server}/v2/{repository}/{path}", self.scheme),
            authorization: self.authorization.clone(),
            options: vec![("header", ACCEPT.into())],
        });
        // As for Docker, only a registry on this machine may do without TLS.
        if sent.as_ref().is_err_and(http::lacks_tls)
            && self.scheme == "https"
            && http::is_loopback(host)
        {
            self.scheme = "http";
            return self.send(path);
        }
        sent
    }

    /// The `Authorization` header that a `WWW-Authenticate` header asks for.
    fn answer(&self, challenge: &str) -> Result<Option<String>> {
        let stored = credentials::find(&self.name.host, self.may_run);
        let (basic, identity) = match stored {
            Some(Credentials::Basic(header)) => (Some(header), None),
            Some(Credentials::Identity(token)) => (None, Some(token)),
            None => (None, None),
        };
        let is_bearer = challenge.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("bearer"));
        let Some(realm) = parameter(challenge, "realm").filter(|_| is_bearer) else {
            return Ok(basic);
        };
        let mut fields = vec![format!("scope=repository:{}:pull", self.name.repository)];
        fields.extend(parameter(challenge, "service").map(|service| format!("service={service}")));
        let mut options = Vec::new();
        match identity {
            Some(token) => fields.extend([
                "grant_type=refresh_token".into(),
                "client_id=seif".into(),
                format!("refresh_token={token}"),
            ]),
            None => options.push(("get", String::new())),
        }
        options.extend(fields.into_iter().map(|field| ("data-urlencode", field)));
        let sent = self.client.send(Request { url: realm.into(), authorization: basic, options });
        let response = self.accepted(sent.map_err(|error| self.unreachable(&error))?)?;
        let what = "registry's token";
        let Token { token, access_token } = format::parse(&format::read(response, what)?, what)?;
        Ok(token.or(access_token).map(|token| format!("Bearer {token}")))
    }

    fn accepted(&self, response: Response) -> Result<Response> {
        let host = &self.name.host;
        Err(Cause::Registry(match response.status {
            200 => return Ok(response),
            401 | 403 => {
                format!("{host} denies access; check the name, or run `docker login {host}`")
            }
            404 => format!("{host} does not have it; check the name and the tag"),
            429 => format!("{host} has had too many requests; wait, or run `docker login {host}`"),
            status => format!("{host} answered with status {status}"),
        }))
    }

    fn unreachable(&self, error: &io::Error) -> Cause {
        Cause::Registry(format!("cannot pull from {}: {error}", self.name.host))
    }

    fn get_blob(&mut self, folder: &str, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        let digest = blob.digest.as_ref().map(ToString::to_string).unwrap_or_default();
        Ok(Box::new(self.get(&format!("{folder}/{digest}"))?))
    }
}

impl Store for Registry<'_> {
    fn open(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        self.get_blob("blobs", blob)
    }

    fn open_manifest(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        self.get_blob("manifests", blob)
    }
}

/// The value of `name="value"` or `name=value` in a challenge.
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let mut rest = challenge.split_once(' ')?.1;
    loop {
        let (key, after) = rest.split_once('=')?;
        let (value, next) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(',').unwrap_or((after, "")),
        };
        if key.trim_matches([' ', ',']).eq_ignore_ascii_case(name) {
            return Some(value);
        }
        rest = next;
    }
}
