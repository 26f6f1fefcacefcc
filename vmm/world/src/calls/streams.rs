//! Stdio and connections.
//!
//! A task may write to a stream above its own label. It then learns nothing of the far side: the
//! write seems to succeed, whatever became of it. The stream always seems ready, and while it is
//! full the engine repeats the write, unseen by the task.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::event::PollFlags;
use rustix::fs::{self, FileType};
use rustix::io::Errno;
use rustix::net::Shutdown;
use rustix::termios::{QueueSelector, tcflush};
use seif_abi::Error;
use seif_abi::file::{GID, Stat, UID, traits};
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_label::Label;
use seif_monitor::{Permit, Read, Write};
use zerocopy::{FromZeros, IntoBytes};

use super::stat::{blocks, plain};
use super::{Caller, Subject, put};
use crate::description::{Access, Object};
use crate::failure::{Result, WOULD_BLOCK, at_most, fail, require};
use crate::net::{Connection, parse_address};
use crate::stdio::{Channel, Input, Settings, Terminal, watch};
use crate::world::Common;
use crate::{Guard, READABLE, STREAM_TRANSFER, WRITABLE, device};

/// The size of a `sockaddr_storage`.
const MAX_ADDRESS: usize = 128;

impl<'a> Caller<'a> {
    fn channel(&self, object: &Object) -> Option<&'a Channel> {
        match *object {
            Object::Stdin(_) => self.world.stdin.as_ref().map(|input| &input.channel),
            Object::Output(index) => self.world.outputs[index].as_ref(),
            _ => None,
        }
    }

    fn server(&self, index: usize) -> Subject<'a> {
        let server = &self.world.servers[index];
        Subject::Named(&server.endpoint.label, server)
    }

    pub(super) fn look_at_stdin(&mut self) -> Result<(&'a Input, Permit<Read>)> {
        let input = self.world.stdin.as_deref().ok_or(Errno::BADF)?;
        self.look(Subject::Named(&input.channel.label, &"stdin")).map(|permit| (input, permit))
    }

    pub(super) fn is_veiled_stdin(&self, object: &Object) -> bool {
        matches!(object, Object::Stdin(_))
            && self.channel(object).is_some_and(|channel| !self.guard.can_read(&channel.label))
    }

    /// A connection that the task may still use. Even taking bytes from it tells the server.
    fn connection(&mut self, object: &Object) -> Result<(Arc<Connection>, Permit<Write>)> {
        match *object {
            Object::Connection(ref to) => Ok((to.clone(), self.send(self.server(to.server))?)),
            Object::Severed(server) => self.send(self.server(server)).and(fail(Errno::CONNABORTED)),
            _ => fail(Errno::NOTSOCK),
        }
    }

    /// Stdout and stderr show as pipes unless they are terminals, and so have no size or offset.
    pub(super) fn stream_kind(&self, object: &Object) -> FileType {
        match (object, self.channel(object)) {
            (Object::Connection(_) | Object::Severed(_), _) => FileType::Socket,
            (_, None | Some(Channel { terminal: Some(_), .. })) => FileType::CharacterDevice,
            (Object::Stdin(_), Some(Channel { kind: FileType::RegularFile, .. })) => {
                FileType::RegularFile
            }
            _ => FileType::Fifo,
        }
    }

    pub(super) fn stream_facts(&mut self, object: &Object) -> Result<(Stat, u64)> {
        let kind = self.stream_kind(object);
        let mut stat = Stat { device: device::STREAMS, uid: UID, gid: GID, ..plain(kind, 0o600) };
        let mut traits = traits::STREAM;
        stat.inode = match *object {
            Object::Stdin(_) => 1,
            Object::Output(index) => 2 + index as u64,
            Object::Connection(ref to) => 16 + to.server as u64,
            Object::Severed(server) => 16 + server as u64,
            _ => 4,
        };
        match (kind, self.channel(object)) {
            (FileType::CharacterDevice, None) => stat.special = fs::makedev(1, 3),
            (FileType::CharacterDevice, Some(_)) => {
                (stat.inode, stat.special) = (5, fs::makedev(136, 0));
                traits |= traits::TERMINAL;
            }
            (FileType::RegularFile, Some(channel)) => {
                traits = 0;
                if self.guard.can_read(&channel.label) {
                    stat.size = fs::fstat(&channel.fd)?.st_size.cast_unsigned();
                    stat.blocks = blocks(stat.size);
                }
            }
            _ => {}
        }
        Ok((stat, traits))
    }

    pub(super) fn read_stream(
        &mut self,
        handle: u64,
        (address, len): (u64, u64),
        peek: bool,
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let (object, _) = self.opened(handle)?;
        let len = at_most(len, STREAM_TRANSFER);
        if len == 0 || matches!(object, Object::Null) {
            return Ok(0);
        }
        memory.prepare(UncheckedAddress(address), len)?;
        self.world.with_buffer(len, |buffer| {
            let count = match object {
                Object::Stdin(cursor) => {
                    let (input, reader) = self.look_at_stdin()?;
                    self.description(handle)?.clone().state.modify(&self.guard.own(), |state| {
                        input.read(
                            &reader,
                            (cursor, &mut state.position.offset),
                            buffer,
                            &mut self.guard,
                        )
                    })?
                }
                _ => {
                    let (connection, writer) = self.connection(&object)?;
                    self.verb = "reading from";
                    let permit = writer.and(&self.look(self.server(connection.server))?);
                    connection.read(&permit, buffer, peek, &mut self.guard)?
                }
            };

            put(memory, address, &buffer[..count])
        })
    }

    /// `call` tells a repetition from a new write.
    pub(super) fn write_stream(
        &mut self,
        object: &Object,
        bytes: &[u8],
        call: [u64; 3],
    ) -> Result<u64> {
        let count = match (object, self.channel(object)) {
            (Object::Output(index), Some(channel)) if self.guard.can_write(&channel.label) => {
                let subject = Subject::Named(&channel.label, &["stdout", "stderr"][*index]);
                self.send(subject)?;
                let writer = self.guard.who.write(&channel.state).ok_or(Error::DENIED)?;
                self.write_out(&channel.state, bytes, call, |rest, guard| {
                    channel.write(&writer, rest, guard)
                })?
            }
            (Object::Output(_) | Object::Null, _) => bytes.len(),
            _ => {
                let (to, writer) = self.connection(object)?;
                self.write_out(self.server(to.server).label(), bytes, call, |rest, guard| {
                    to.write(&writer, rest, guard)
                })?
            }
        };
        Ok(count as u64)
    }

    /// `state` is the label of the far side's errors and of whether it is full.
    fn write_out(
        &mut self,
        state: &Label,
        bytes: &[u8],
        call: [u64; 3],
        write: impl Fn(&[u8], &mut Guard<'_>) -> Result<usize>,
    ) -> Result<usize> {
        let earlier = self.own.unfinished.take().filter(|&(same, _)| same == call);
        let mut done = earlier.map_or(0, |(_, done)| done);
        while done < bytes.len() {
            match write(&bytes[done..], &mut self.guard) {
                Ok(count @ 1..) => done += count,
                Err(WOULD_BLOCK)
                    if self.world.logical_start.is_some() || !self.guard.can_read(state) =>
                {
                    self.own.unfinished = Some((call, done));
                    return Err(WOULD_BLOCK);
                }
                _ if !self.guard.can_read(state) => return Ok(bytes.len()),
                Err(failure) if done == 0 => return Err(failure),
                _ => break,
            }
        }
        Ok(done)
    }

    pub fn poll(&mut self, handle: u64, events: PollFlags) -> Result<PollFlags> {
        let (object, _) = self.opened(handle)?;
        if self.is_seekable(&object).unwrap_or(true) || matches!(object, Object::Null) {
            return Ok(events & (READABLE | WRITABLE));
        }
        let offset = self.offset(handle)?;
        Ok(match (&object, self.channel(&object), &self.world.stdin) {
            (&Object::Stdin(cursor), _, Some(input)) => {
                match self.guard.who.read(&input.channel.label) {
                    Some(reader) => {
                        input.poll(&reader, (cursor, offset), events & READABLE, &mut self.guard)
                    }
                    None => events & READABLE,
                }
            }
            (_, Some(Channel { fd, label, state, .. }), _) => {
                let sees = self.guard.can_write(label) && self.guard.can_read(state);
                if sees {
                    watch((fd.as_fd(), state), events & WRITABLE, &mut self.guard)
                } else {
                    events & WRITABLE
                }
            }
            (Object::Connection(to), ..) => {
                match self.guard.who.read(self.server(to.server).label()) {
                    Some(reader) => to.poll(&reader, events, &mut self.guard),
                    None => events & (READABLE | WRITABLE),
                }
            }

            _ => PollFlags::ERR | PollFlags::HUP,
        })
    }

    pub(super) fn connect(
        &mut self,
        (address, len): (u64, u64),
        memory: &mut dyn GuestMemory,
    ) -> Result<[u64; 2]> {
        require(len <= MAX_ADDRESS as u64, Errno::INVAL)?;
        let address =
            parse_address(&memory.read_vec(UncheckedAddress(address), len, MAX_ADDRESS)?)?;
        let servers = &self.world.servers;
        let server = servers.iter().position(|server| server.addresses.contains(&address));
        let server = server.ok_or(Errno::NETUNREACH)?;
        self.send(self.server(server))?;
        self.check_room_for_handle()?;
        self.afford_descriptors(1)?;
        let connection = Object::Connection(Connection::start(servers, server, address)?.into());
        Ok([self.add_handle(connection, Access::BOTH), traits::STREAM])
    }

    pub(super) fn established(&mut self, handle: u64) -> Result<()> {
        match self.description(handle)?.object.clone() {
            object @ (Object::Connection(_) | Object::Severed(_)) => {
                let (to, writer) = self.connection(&object)?;
                let reader = self.guard.who.read(writer.label());
                reader.map_or(Ok(()), |reader| to.established(&reader, &mut self.guard))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn shut_down(&mut self, handle: u64, how: i32) -> Result<()> {
        let (to, writer) = self.connection(&self.opened(handle)?.0)?;
        let result = to.shut_down(
            &writer,
            match how {
                libc::SHUT_RD => Shutdown::Read,
                libc::SHUT_WR => Shutdown::Write,
                libc::SHUT_RDWR => Shutdown::Both,
                _ => return fail(Errno::INVAL),
            },
        );
        if self.guard.can_read(self.server(to.server).label()) { result } else { Ok(()) }
    }

    pub(super) fn control(
        &mut self,
        handle: u64,
        request: u32,
        argument: u64,
        memory: &mut dyn GuestMemory,
    ) -> Result<()> {
        let (object, _) = self.opened(handle)?;
        if u64::from(request) == libc::FIONREAD {
            let count = i32::try_from(self.available(handle, &object)?).unwrap_or(i32::MAX);
            return put(memory, argument, &count).map(drop);
        }
        let Some(Channel { fd, terminal: Some(terminal), .. }) = self.channel(&object) else {
            return fail(Errno::NOTTY);
        };
        match u64::from(request) {
            libc::TCGETS => drop(put(memory, argument, &terminal.settings(fd, self.guard.who)?)?),
            libc::TIOCGWINSZ => drop(put(memory, argument, &terminal.size(fd, self.guard.who)?)?),
            // Waiting for the output to drain would block, and it is already on its way.
            request @ (libc::TCSETS | libc::TCSETSW | libc::TCSETSF) => {
                let mut wanted = Settings::new_zeroed();
                memory.read(UncheckedAddress(argument), wanted.as_mut_bytes())?;
                let permit = self.change_terminal(terminal)?;
                keyboards(self.world, terminal).for_each(|input| input.take_typed(&mut self.guard));
                terminal.set(&permit, fd, &wanted);
                if request == libc::TCSETSF {
                    self.discard_input(terminal, fd)?;
                }
            }
            // Output is never dropped, since some of it is Seif's own.
            libc::TCFLSH => match i32::try_from(argument) {
                Ok(libc::TCOFLUSH) => {}
                Ok(libc::TCIFLUSH | libc::TCIOFLUSH) => self.discard_input(terminal, fd)?,
                _ => return fail(Errno::INVAL),
            },
            _ => return fail(Errno::NOTTY),
        }
        Ok(())
    }

    fn discard_input(&mut self, terminal: &Terminal, fd: &OwnedFd) -> Result<()> {
        self.change_terminal(terminal)?;
        for input in keyboards(self.world, terminal) {
            let writer = self.send(Subject::Named(&input.channel.label, &"stdin"))?;
            input.discard_typed(&writer, &mut self.guard);
        }
        // It fails only if the terminal has gone.
        let _ = tcflush(fd, QueueSelector::IFlush);
        Ok(())
    }

    fn change_terminal(&mut self, terminal: &Terminal) -> Result<Permit<Write>> {
        self.verb = "changing";
        self.send(Subject::Named(terminal.label(), &"the terminal"))
    }

    fn available(&mut self, handle: u64, object: &Object) -> Result<u64> {
        if self.kind(object)? == FileType::RegularFile {
            self.look_at_contents(object)?;
            let at = self.seek(handle, 0, libc::SEEK_CUR)?;
            return Ok(self.size(object)?.saturating_sub(at));
        }
        match *object {
            Object::Stdin(cursor) => {
                let (input, reader) = self.look_at_stdin()?;
                input.available(&reader, cursor, self.offset(handle)?)
            }
            Object::Connection(_) | Object::Severed(_) => {
                let (connection, _) = self.connection(object)?;
                connection.available(&self.look(self.server(connection.server))?)
            }
            Object::Output(_) => Ok(0),
            _ => fail(Errno::NOTTY),
        }
    }
}

/// The stdins of the run that are typed at a terminal.
fn keyboards<'a>(world: &'a Common, terminal: &Terminal) -> impl Iterator<Item = &'a Arc<Input>> {
    let device = Some(terminal.device);
    world
        .keyboards
        .iter()
        .filter(move |it| it.channel.terminal.as_ref().map(|it| it.device) == device)
}
