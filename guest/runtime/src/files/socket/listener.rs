//! How other processes reach a stream socket that listens.
//!
//! The listener reads a hidden FIFO that is named after its address. A client makes a
//! [`FifoStream`] and writes a record about it there. So the processes that can connect are those
//! that share `/dev/shm`, and the host's rules for that folder are all the checks there need be.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general::{O_RDWR, O_WRONLY, POLLIN};
use linux_raw_sys::net::{IPV6_V6ONLY, SO_REUSEPORT, SOL_IPV6, SOL_SOCKET};
use seif_abi::boot::{Reader, Writer};

use super::{Address, FifoStream, Socket, SocketOptions};
use crate::files::path::Lookup;
use crate::kernel::Context;
use crate::kernel::file::hidden::{self, HiddenFile};
use crate::kernel::file::{Export, Fd, IoOptions};
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result, Sink};

/// The size of a record. It is small enough to be written whole or not at all.
const RECORD: usize = 192;

pub struct Listener {
    fifo: HiddenFile,
    /// The FIFO's name and the task that made it, unless other sockets may listen on it too.
    owned_name: Option<(String, Pid)>,
    /// Whether another process may accept from it. It is atomic so that `drop` can read it.
    is_shared: AtomicBool,
}

/// A connection that another process has asked for.
pub struct PendingConnection {
    pub stream: FifoStream,
    pub from: Address,
    /// The Internet address that it asked for.
    pub to: Option<Address>,
}

/// The name for an address. `any_version` is for a socket that hears both IPv4 and IPv6.
fn name(cx: &mut Context, address: &Address, any_version: bool) -> Result<String> {
    Ok(match (address, address.path()) {
        (_, Some(path)) => {
            let stat = Lookup::new(cx, Fd::CWD, path.into(), 0)?.stat(cx)?;
            format!("file-{}-{}", stat.device, stat.inode)
        }
        (Address::Unix(name), None) => name.iter().map(|byte| format!("{byte:02x}")).collect(),
        (Address::Inet(it), None) if any_version => format!("any-{}", it.port()),
        (Address::Inet(it), None) => format!("{}-{}", it.ip().to_canonical(), it.port()),
        (Address::Netlink(_), None) => return Err(Errno::EOPNOTSUPP),
    })
}

/// The name that `socket` has if it listens at `address`.
pub fn name_for(cx: &mut Context, socket: &Socket, address: &Address) -> Result<String> {
    let is_any = matches!(address, Address::Inet(it) if it.ip() == Ipv6Addr::UNSPECIFIED);
    let is_v6_only = socket.state.borrow(cx).options.is_on(SOL_IPV6, IPV6_V6ONLY);
    name(cx, address, is_any && !is_v6_only)
}

/// Whether a listener in some process keeps a socket with these options from having that name.
pub fn is_taken(options: &SocketOptions, name: &str) -> bool {
    !options.is_on(SOL_SOCKET, SO_REUSEPORT) && HiddenFile::open(name, O_WRONLY).is_ok()
}

/// Connects from one address to whichever process listens at another.
pub fn connect(
    cx: &mut Context,
    from: &Address,
    to: &Address,
    options: IoOptions,
) -> Result<FifoStream> {
    let mut names = vec![name(cx, to, false)?];
    let mut asked = Vec::new();
    if let Address::Inet(it) = to {
        let any: IpAddr = match it.ip().to_canonical() {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        names.extend([
            name(cx, &Address::Inet((any, it.port()).into()), false)?,
            name(cx, to, true)?,
        ]);
        asked = to.encode();
    }
    let fifo = names.iter().find_map(|name| HiddenFile::open(name, O_WRONLY).ok());
    let (fifo, id) = (fifo.ok_or(Errno::ECONNREFUSED)?, u64::from_ne_bytes(cx.random.bytes()));
    let mut record = Writer::default();
    record.word(id);
    record.bytes(&from.encode());
    record.bytes(&asked);
    record.0.resize(RECORD, 0);
    FifoStream::offer(fifo, id, |fifo| {
        let written = fifo.write_record(cx, &record.0, options);
        written.map_err(|errno| errno.replace(Errno::EPIPE, Errno::ECONNREFUSED))
    })
}

impl Listener {
    /// Opens one. Without room in `/dev/shm` there is none, and only the process itself connects.
    pub fn open(options: &SocketOptions, name: String) -> Result<Option<Self>> {
        if is_taken(options, &name) {
            return Err(Errno::EADDRINUSE);
        }
        // An earlier listener may have left it.
        let _ = hidden::create_fifo(&name);
        let Ok(fifo) = HiddenFile::open(&name, O_RDWR) else { return Ok(None) };
        let owned_name =
            (!options.is_on(SOL_SOCKET, SO_REUSEPORT)).then(|| (name, host::task_pid()));
        Ok(Some(Self { fifo, owned_name, is_shared: false.into() }))
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { fifo: HiddenFile::import(input)?, owned_name: None, is_shared: true.into() })
    }

    pub fn export(&self, out: &mut Export) {
        self.fifo.export(out);
    }

    pub fn share(&self) {
        self.is_shared.store(true, Relaxed);
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared.load(Relaxed)
    }

    pub fn has_pending(&self) -> bool {
        hidden::poll([&self.fifo])[0] & POLLIN != 0
    }

    /// The next connection, or `EAGAIN`.
    pub fn accept(&self) -> Result<PendingConnection> {
        let mut record = [0; RECORD];
        self.fifo.read(Sink::Runtime(&mut record), false)?;
        let input = &mut Reader(&record);
        let address = |bytes: Option<&[u8]>| {
            let bytes = bytes?;
            Address::parse(bytes, Address::family_of(bytes).ok()?).ok()
        };
        let (id, from, to) = (input.word(), address(input.bytes()), address(input.bytes()));
        let (id, from) = id.zip(from).ok_or(Errno::ECONNABORTED)?;
        let stream = FifoStream::accept(id).map_err(|_| Errno::ECONNABORTED)?;
        Ok(PendingConnection { stream, from, to })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((name, owner)) = &self.owned_name
            && *owner == host::task_pid()
            && !self.is_shared()
        {
            hidden::remove(name);
        }
    }
}
