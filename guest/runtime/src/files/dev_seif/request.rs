//! Turns one line into the call that it asks for.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use seif_abi::{NEVER, ifc};

use super::fields::{Fields, Malformed, Result, need, unknown_op};

/// Every value of `op`.
#[rustfmt::skip]
pub const OPS: &[&str] = &[
    "task_id", "parent", "lookup", "get_label", "set_label", "get_clearance", "set_clearance",
    "reason", "label_flows", "label_join", "label_meet", "label_downgrade", "send", "recv",
    "send_recv", "sandbox", "set_result", "join", "kill", "freeze", "label", "unlabel", "label_of",
    "new_ref", "read_ref", "write_ref", "free", "own_privilege", "delegate", "combine",
    "new_principal",
];

/// One IFC call, with what it takes to word the reply.
#[derive(Debug, PartialEq)]
pub struct DeviceRequest {
    pub op: u32,
    pub flags: u32,
    pub arguments: Vec<Argument>,
    pub shape: Shape,
    /// Nanoseconds to wait if the call would block, or [`NEVER`].
    pub timeout: u64,
    /// A call to make next if this one succeeds, whose reply then stands for both.
    pub then: Option<Box<DeviceRequest>>,
}

#[derive(Debug, PartialEq)]
pub enum Argument {
    Word(u64),
    Bytes(Vec<u8>),
    Handles(Vec<u64>),
    Options(Box<SandboxOptions>),
    /// Room for items of this size.
    Output(usize),
}

/// An [`ifc::Sandbox`] that owns its text.
#[derive(Debug, PartialEq)]
pub struct SandboxOptions {
    pub label: String,
    pub clearance: String,
    pub result: String,
    pub privilege: u64,
    /// In the order of [`ifc::Budget`].
    pub budget: [u64; 6],
}

/// What a reply holds besides `ok`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Nothing,
    /// Under this key, the value at this index as an id, or `null` for zero.
    Id(&'static str, usize),
    /// Under this key, the output.
    Text(&'static str),
    Flows,
    LabelOf,
    Message {
        binary: bool,
    },
    Contents {
        binary: bool,
    },
    /// `task` in the parent and `parent` in the child.
    Cloned {
        threads: bool,
    },
}

const OUTPUT: Argument = Argument::Output(1);

impl DeviceRequest {
    pub fn parse(line: &[u8]) -> Result<Self> {
        let mut fields = Fields::parse(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))?;
        let op = need(&mut fields, "op", Fields::text)?;
        let request = Self::of(&op, &mut fields)?;
        fields.finish().map(|()| request)
    }

    fn of(op: &str, f: &mut Fields<'_>) -> Result<Self> {
        use Shape::{Flows, Id, LabelOf, Nothing, Text};
        let (new, handle) = (Self::new, Id("handle", 0));
        let (label, granted) = (Text("label"), Id("privilege", 0));
        Ok(match op {
            "task_id" => new(ifc::TASK_ID, vec![], Id("task", 0)),
            "parent" => new(ifc::TASK_ID, vec![], Id("parent", 1)),
            "lookup" => new(ifc::LOOKUP, vec![text(f, "name")?], Id("task", 0)),
            "get_label" => new(ifc::GET_LABEL, vec![OUTPUT], label),
            "set_label" => new(ifc::SET_LABEL, vec![text(f, "label")?, privilege(f)?], Nothing),
            "get_clearance" => new(ifc::GET_CLEARANCE, vec![OUTPUT], Text("clearance")),
            "set_clearance" => new(ifc::SET_CLEARANCE, vec![text(f, "clearance")?], Nothing),
            "reason" => new(ifc::REASON, vec![OUTPUT], Text("reason")),
            "label_flows" => {
                new(ifc::LABEL_FLOWS, vec![text(f, "a")?, text(f, "b")?, privilege(f)?], Flows)
            }
            "label_join" => new(ifc::LABEL_JOIN, vec![text(f, "a")?, text(f, "b")?, OUTPUT], label),
            "label_meet" => new(ifc::LABEL_MEET, vec![text(f, "a")?, text(f, "b")?, OUTPUT], label),
            "label_downgrade" => {
                new(ifc::LABEL_DOWNGRADE, vec![text(f, "label")?, OUTPUT, privilege(f)?], label)
            }
            "send" => Self::send(f)?.0,
            "recv" => {
                let privilege = privilege(f)?;
                Self::recv(f, privilege, false)?
            }
            "send_recv" => {
                let (send, privilege) = Self::send(f)?;
                Self { then: Some(Box::new(Self::recv(f, privilege, true)?)), ..send }
            }
            "sandbox" => Self::sandbox(f)?,
            "set_result" => new(ifc::SET_RESULT, vec![payload(f)?], Nothing),
            "join" => Self::read(ifc::UNLABEL, f, "task")?.waiting(f, true)?,
            "kill" => new(ifc::KILL, vec![id(f, "task")?, privilege(f)?], Nothing),
            "freeze" => new(ifc::FREEZE, vec![], cloned(f)?),
            "label" => new(ifc::LABEL, vec![any_label(f)?, payload(f)?, privilege(f)?], handle),
            "unlabel" => Self::read(ifc::UNLABEL, f, "handle")?.waiting(f, true)?,
            "label_of" => new(ifc::LABEL_OF, vec![id(f, "handle")?, OUTPUT], LabelOf),
            "new_ref" => new(ifc::NEW_REF, vec![any_label(f)?, payload(f)?, privilege(f)?], handle),
            "read_ref" => Self::read(ifc::READ_REF, f, "handle")?,
            "write_ref" => {
                new(ifc::WRITE_REF, vec![id(f, "handle")?, payload(f)?, privilege(f)?], Nothing)
            }
            "free" => new(ifc::FREE, vec![id(f, "handle")?, privilege(f)?], Nothing)
                .flag(ifc::DESTROY, f.switch("destroy")?),
            "own_privilege" => new(ifc::OWN_PRIVILEGE, vec![], granted),
            "delegate" => {
                new(ifc::DELEGATE, vec![id(f, "privilege")?, text(f, "formula")?], granted)
            }
            "combine" => new(ifc::COMBINE, vec![id(f, "a")?, id(f, "b")?], granted),
            "new_principal" => new(ifc::NEW_PRINCIPAL, vec![], granted),
            _ => return Err(unknown_op(op)),
        })
    }

    fn new(op: u32, arguments: Vec<Argument>, shape: Shape) -> Self {
        Self { op, flags: 0, arguments, shape, timeout: 0, then: None }
    }

    fn flag(mut self, flag: u32, set: Option<bool>) -> Self {
        self.flags |= if set == Some(true) { flag } else { 0 };
        self
    }

    fn waiting(mut self, f: &mut Fields<'_>, by_default: bool) -> Result<Self> {
        self.timeout = match (f.switch("wait")?, f.duration("timeout")?) {
            (Some(false), Some(_)) => return Err(Malformed::OnlyWith("timeout", "wait")),
            (_, Some(timeout)) => timeout,
            (wait, None) if wait.unwrap_or(by_default) => NEVER,
            (_, None) => 0,
        };
        Ok(self)
    }

    /// The call, and the privilege that it uses.
    fn send(f: &mut Fields<'_>) -> Result<(Self, Argument)> {
        let (to, label, data) = (id(f, "to")?, any_label(f)?, payload(f)?);
        let handles = Argument::Handles(f.ids("handles")?.unwrap_or_default());
        let privilege = f.id("privilege")?.unwrap_or(0);
        let arguments = vec![to, label, data, handles, Argument::Word(privilege)];
        let send = Self::new(ifc::SEND, arguments, Shape::Nothing);
        Ok((send.flag(ifc::LOSSY, f.switch("lossy")?), Argument::Word(privilege)))
    }

    fn recv(f: &mut Fields<'_>, privilege: Argument, wait: bool) -> Result<Self> {
        let arguments = vec![OUTPUT, OUTPUT, Argument::Output(size_of::<u64>()), privilege];
        let recv = Self::new(ifc::RECV, arguments, Shape::Message { binary: binary(f)? });
        recv.flag(ifc::DROP_HIDDEN, f.switch("drop_hidden")?).waiting(f, wait)
    }

    fn read(op: u32, f: &mut Fields<'_>, what: &'static str) -> Result<Self> {
        let arguments = vec![id(f, what)?, OUTPUT, privilege(f)?];
        Ok(Self::new(op, arguments, Shape::Contents { binary: binary(f)? }))
    }

    fn sandbox(f: &mut Fields<'_>) -> Result<Self> {
        let options = Argument::Options(Box::new(SandboxOptions {
            label: optional_label(f, "label")?,
            clearance: optional_label(f, "clearance")?,
            result: optional_label(f, "result")?,
            privilege: f.id("privilege")?.unwrap_or(0),
            budget: budget(f)?,
        }));
        let argv =
            f.take("argv", "an array of one or more strings without zero bytes", |json| {
                terminated(serde_json::from_str(json).ok()?).filter(|argv| !argv.is_empty())
            })?;
        let env = f.take("env", "an object of strings without zero bytes", environment)?;
        match (argv, env, cloned(f)?) {
            (None, None, shape) => Ok(Self::new(ifc::SANDBOX, vec![options], shape)),
            (None, Some(_), _) => Err(Malformed::OnlyWith("env", "argv")),
            (Some(_), _, Shape::Cloned { threads: true }) => {
                Err(Malformed::Both("argv", "threads"))
            }
            (Some(argv), env, _) => {
                let (argv, env) = (Argument::Bytes(argv), Argument::Bytes(env.unwrap_or_default()));
                Ok(Self::new(ifc::SANDBOX_BOOT, vec![options, argv, env], Shape::Id("task", 0)))
            }
        }
    }
}

fn text(f: &mut Fields<'_>, name: &'static str) -> Result<Argument> {
    Ok(Argument::Bytes(need(f, name, Fields::text)?.into()))
}

fn id(f: &mut Fields<'_>, name: &'static str) -> Result<Argument> {
    need(f, name, Fields::id).map(Argument::Word)
}

fn privilege(f: &mut Fields<'_>) -> Result<Argument> {
    Ok(Argument::Word(f.id("privilege")?.unwrap_or(0)))
}

fn binary(f: &mut Fields<'_>) -> Result<bool> {
    Ok(f.switch("binary")? == Some(true))
}

fn cloned(f: &mut Fields<'_>) -> Result<Shape> {
    Ok(Shape::Cloned { threads: f.switch("threads")? == Some(true) })
}

fn any_label(f: &mut Fields<'_>) -> Result<Argument> {
    Ok(Argument::Bytes(optional_label(f, "label")?.into()))
}

/// An empty label is most likely an unset variable, so it does not pass for one left out.
fn optional_label(f: &mut Fields<'_>, name: &'static str) -> Result<String> {
    match f.text(name)? {
        Some(label) if label.is_empty() => Err(Malformed::Wrong(name, "a label, not empty")),
        label => Ok(label.unwrap_or_default()),
    }
}

fn payload(f: &mut Fields<'_>) -> Result<Argument> {
    let data =
        f.take("data", r#"a string of Unicode text; other bytes go in "base64""#, |json| {
            serde_json::from_str::<String>(json).ok()
        })?;
    let encoded = f.take("base64", "a string in padded base64", |json| {
        STANDARD.decode(serde_json::from_str::<String>(json).ok()?).ok()
    })?;
    match (data, encoded) {
        (Some(_), Some(_)) => Err(Malformed::Both("data", "base64")),
        (data, bytes) => {
            data.map(Vec::from).or(bytes).map(Argument::Bytes).ok_or(Malformed::Missing("data"))
        }
    }
}

fn budget(f: &mut Fields<'_>) -> Result<[u64; 6]> {
    let Some(mut f) = f.take("budget", "an object", |json| Fields::parse(json.as_bytes()).ok())?
    else {
        return Ok([0; 6]);
    };
    let amounts = [
        f.count("memory")?,
        f.count("tasks")?,
        f.count("handles")?,
        f.count("queued")?,
        // To the host, zero is no limit of the child's own.
        f.duration("cpu")?.map(|time| time.max(1)),
        f.count("disk")?,
    ];
    f.finish().map(|()| amounts.map(Option::unwrap_or_default))
}

fn environment(json: &str) -> Option<Vec<u8>> {
    let variables: BTreeMap<String, String> = serde_json::from_str(json).ok()?;
    terminated(variables.iter().map(|(key, value)| format!("{key}={value}")).collect())
}

fn terminated(strings: Vec<String>) -> Option<Vec<u8>> {
    let clean = strings.iter().all(|string| !string.contains('\0'));
    clean.then(|| strings.iter().flat_map(|string| string.bytes().chain([0])).collect())
}
