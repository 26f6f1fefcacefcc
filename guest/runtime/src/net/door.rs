//! How other processes reach a stream socket that listens.
//!
//! The listener reads a FIFO in `/dev/shm` that is named after its address. A client makes a
//! [`Bridge`] and writes a record about it there. So the processes that can connect are those that
//! share `/dev/shm`, and the host's rules for that folder are all the checks there need be.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::cell::Cell;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{O_RDWR, O_WRONLY, POLLIN};
use linux_raw_sys::net::{IPPROTO_IPV6, IPV6_V6ONLY, SO_REUSEPORT, SOL_SOCKET};
use seif_abi::boot::{Reader, Writer};

use super::bridge::Bridge;
use super::{Address, Socket};
use crate::errno::{Errno, Result};
use crate::fs::{self, Export, File, HostFile, How, Readiness, Source, Target};
use crate::host;
use crate::io::fifo::{self, poll};
use crate::io::{READABLE, events_if};

/// The size of a record. It is small enough to be written whole or not at all.
const RECORD: usize = 192;

pub struct Door {
    file: HostFile,
    /// Its name, and the one task that may remove it, while no other listener can be using it.
    sole: Cell<Option<(String, u64)>>,
    /// Whether another process may accept from it.
    shared: Cell<bool>,
}

/// A connection that another process has asked for.
pub struct Visitor {
    pub bridge: Bridge,
    pub from: Address,
    /// The Internet address that it asked for.
    pub to: Option<Address>,
}

fn task() -> u64 {
    host::info().pid.load(Relaxed)
}

/// The name for an address. `any_version` is for a socket that hears both IPv4 and IPv6.
fn name(address: &Address, any_version: bool) -> Result<String> {
    Ok(match (address, address.path()) {
        (_, Some(path)) => {
            let stat = fs::status::of_path(path)?;
            format!("file-{}-{}", stat.device, stat.inode)
        }
        (Address::Unix(name), None) => name.iter().map(|byte| format!("{byte:02x}")).collect(),
        (Address::Inet(it), None) if any_version => format!("any-{}", it.port()),
        (Address::Inet(it), None) => format!("{}-{}", it.ip().to_canonical(), it.port()),
    })
}

/// The name that `socket` has if it listens at `address`.
pub fn name_for(socket: &Socket, address: &Address) -> Result<String> {
    let is_any = matches!(address, Address::Inet(it) if it.ip() == Ipv6Addr::UNSPECIFIED);
    name(address, is_any && socket.options.number(IPPROTO_IPV6 as u32, IPV6_V6ONLY) == 0)
}

fn shares_its_port(socket: &Socket) -> bool {
    socket.options.number(SOL_SOCKET, SO_REUSEPORT) != 0
}

/// Whether a listener in some process keeps `socket` from having that name.
pub fn is_taken(socket: &Socket, name: &str) -> bool {
    !shares_its_port(socket) && fifo::open(name, O_WRONLY).is_ok()
}

/// Connects from one address to whichever process listens at another.
pub fn knock(from: &Address, to: &Address, how: How) -> Result<Bridge> {
    let mut names = vec![name(to, false)?];
    let mut asked = Vec::new();
    if let Address::Inet(it) = to {
        let any: IpAddr = match it.ip().to_canonical() {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        names.extend([name(&Address::Inet((any, it.port()).into()), false)?, name(to, true)?]);
        asked = to.encode();
    }
    let door = names.iter().find_map(|name| fifo::open(name, O_WRONLY).ok());
    Bridge::offer(door.ok_or(Errno::ECONNREFUSED)?, |door, id| {
        let mut record = Writer::default();
        record.word(id);
        record.bytes(&from.encode());
        record.bytes(&asked);
        record.0.resize(RECORD, 0);
        let written = door.write(Source::Runtime(&record.0), how);
        written.map(drop).map_err(|it| if it == Errno::EPIPE { Errno::ECONNREFUSED } else { it })
    })
}

impl Door {
    /// Opens one. Without room in `/dev/shm` there is none, and only the process itself connects.
    pub fn open(socket: &Socket, name: String) -> Result<Option<Self>> {
        if is_taken(socket, &name) {
            return Err(Errno::EADDRINUSE);
        }
        // An earlier listener may have left it.
        let _ = fifo::create(&name);
        let Ok(file) = fifo::open(&name, O_RDWR) else { return Ok(None) };
        let sole = (!shares_its_port(socket)).then(|| (name, task()));
        Ok(Some(Self { file, sole: Cell::new(sole), shared: Cell::new(false) }))
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { file: HostFile::import(input)?, sole: Cell::new(None), shared: true.into() })
    }

    pub fn export(&self, out: &mut Export) -> Result {
        self.file.export(out)
    }

    pub fn share(&self) {
        self.shared.set(true);
        self.sole.take();
    }

    pub fn is_shared(&self) -> bool {
        self.shared.get()
    }

    pub fn readiness(&self) -> Readiness {
        // The listener holds the FIFO's other end too, which would make it look writable.
        Readiness::Now(events_if(poll([&self.file])[0] & POLLIN != 0, READABLE))
    }

    /// The next connection, or `EAGAIN`.
    pub fn admit(&self) -> Result<Visitor> {
        let mut record = [0; RECORD];
        self.file.read(Target::Runtime(&mut record), How::NOW)?;
        let input = &mut Reader(&record);
        let address = |bytes: Option<&[u8]>| {
            let bytes = bytes?;
            Address::parse(bytes, Address::family_of(bytes).ok()?).ok()
        };
        let (id, from, to) = (input.word(), address(input.bytes()), address(input.bytes()));
        let (id, from) = id.zip(from).ok_or(Errno::ECONNABORTED)?;
        Ok(Visitor { bridge: Bridge::take(id).map_err(|_| Errno::ECONNABORTED)?, from, to })
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        if let Some((name, _)) = self.sole.take().filter(|&(_, owner)| owner == task()) {
            fifo::remove(&name);
        }
    }
}
