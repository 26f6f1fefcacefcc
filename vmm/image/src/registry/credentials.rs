//! What `docker login` or `podman login` stored for a registry.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use super::http::on_path;
use crate::reference::DOCKER_HUB;

/// The name under which Docker files its own registry.
const HUB_ADDRESS: &str = "https://index.docker.io/v1/";

pub(super) enum Credentials {
    /// The value of an `Authorization` header.
    Basic(String),
    /// A token to exchange for one that gives access.
    Identity(String),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Stored {
    auths: BTreeMap<String, Login>,
    cred_helpers: BTreeMap<String, String>,
    creds_store: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Login {
    auth: String,
    #[serde(alias = "Username")]
    username: String,
    #[serde(alias = "Secret")]
    password: String,
    identitytoken: String,
}

pub(super) fn find(host: &str, may_run: &dyn Fn(&Path) -> bool) -> Option<Credentials> {
    files().into_iter().find_map(|file| {
        let stored: Stored = serde_json::from_slice(&fs::read(file).ok()?).ok()?;
        let is_host = |key: &String| host_of(key) == host;
        let own_helper = stored.cred_helpers.iter().find(|(key, _)| is_host(key)).map(|it| it.1);
        let helped =
            own_helper.or(stored.creds_store.as_ref()).and_then(|it| ask(it, host, may_run));
        let written = stored.auths.into_iter().filter(|(key, _)| is_host(key)).map(|it| it.1);
        helped.into_iter().chain(written).find_map(Login::credentials)
    })
}

fn files() -> Vec<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from);
    let docker = variable("DOCKER_CONFIG").or_else(|| Some(env::home_dir()?.join(".docker")));
    let user = rustix::process::geteuid().as_raw();
    let files = [
        variable("REGISTRY_AUTH_FILE"),
        docker.map(|folder| folder.join("config.json")),
        variable("XDG_RUNTIME_DIR").map(|folder| folder.join("containers/auth.json")),
        Some(format!("/run/containers/{user}/auth.json").into()),
        env::home_dir().map(|home| home.join(".config/containers/auth.json")),
    ];
    files.into_iter().flatten().collect()
}

/// Keys are hosts or URLs.
fn host_of(key: &str) -> &str {
    let rest = key.split_once("://").map_or(key, |(_, rest)| rest);
    match rest.split('/').next().unwrap_or_default() {
        "index.docker.io" | "registry-1.docker.io" => DOCKER_HUB,
        host => host,
    }
}

/// Asks a credential helper. One that is missing or fails has nothing stored.
fn ask(helper: &str, host: &str, may_run: &dyn Fn(&Path) -> bool) -> Option<Login> {
    let name = Some(format!("docker-credential-{helper}")).filter(|name| !name.contains('/'))?;
    let mut command = Command::new(on_path(&name, may_run)?);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().ok()?;
    let address = if host == DOCKER_HUB { HUB_ADDRESS } else { host };
    // A helper need not read the question.
    let _ = child.stdin.take()?.write_all(address.as_bytes());
    serde_json::from_slice(&child.wait_with_output().ok()?.stdout).ok()
}

impl Login {
    fn credentials(self) -> Option<Credentials> {
        let Self { auth, username, password, identitytoken } = self;
        Some(if !identitytoken.is_empty() {
            Credentials::Identity(identitytoken)
        } else if username == "<token>" {
            Credentials::Identity(password)
        } else if !auth.is_empty() {
            Credentials::Basic(format!("Basic {auth}"))
        } else if !username.is_empty() {
            let pair = BASE64_STANDARD.encode(format!("{username}:{password}"));
            Credentials::Basic(format!("Basic {pair}"))
        } else {
            return None;
        })
    }
}
