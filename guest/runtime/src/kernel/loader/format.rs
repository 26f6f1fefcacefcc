//! What kind of program a file is, from its bytes alone.
//!
//! This module uses nothing else of the runtime, so that `tests/format.rs` can fuzz it.

use alloc::vec::Vec;
use core::fmt;

use seif_abi::layout::{PAGE, USER_END, USER_START};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The longest `#!` line, as on Linux.
const MAX_LINE: usize = 255;
/// The most bytes of program headers, as on Linux.
const MAX_HEADERS: usize = 65_536;
const MAX_PATH: u64 = 4096;

const X86_64: u16 = 62;
const ET_EXEC: u16 = 2;
const ET_DYN: u16 = 3;
const PT_LOAD: u32 = 1;
const PT_INTERP: u32 = 3;
const PT_GNU_STACK: u32 = 0x6474_e551;

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    ident: [u8; 16],
    kind: u16,
    machine: u16,
    version: u32,
    entry: u64,
    headers: u64,
    sections: u64,
    flags: u32,
    size: u16,
    header_size: u16,
    header_count: u16,
    section_fields: [u16; 3],
}

/// A program header.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Segment {
    kind: u32,
    pub flags: u32,
    pub offset: u64,
    pub address: u64,
    physical: u64,
    pub file_size: u64,
    pub memory_size: u64,
    align: u64,
}

impl Segment {
    pub const EXECUTE: u32 = 1;
    pub const WRITE: u32 = 2;
    pub const READ: u32 = 4;
}

/// What the loader needs of an ELF file, beside its segments. Addresses are as linked.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Summary {
    pub entry: u64,
    /// Where the program headers are once loaded, and how many.
    pub headers: u64,
    pub header_count: u64,
    /// The pages that the segments span.
    pub start: u64,
    pub end: u64,
    /// The largest alignment of a segment: a power of two.
    pub align: u64,
    pub relocatable: u32,
    pub executable_stack: u32,
}

/// An ELF file whose segments all lie inside both the file and the address space.
#[derive(Debug)]
pub struct Elf {
    pub summary: Summary,
    /// Those to load; there is at least one.
    pub segments: Vec<Segment>,
}

#[derive(Debug)]
pub enum Format {
    Elf { elf: Elf, interpreter: Option<Vec<u8>> },
    Script { interpreter: Vec<u8>, argument: Option<Vec<u8>> },
}

/// Why a file is not a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Empty,
    Unknown,
    Truncated,
    Narrow,
    Foreign(u16),
    Malformed(&'static str),
}

impl fmt::Display for Flaw {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let built_for = match *self {
            Self::Empty => return out.write_str("the file is empty"),
            Self::Unknown => return out.write_str("it is neither an ELF binary nor a #! script"),
            Self::Truncated => return out.write_str("the binary is truncated"),
            Self::Malformed(what) => return out.write_str(what),
            Self::Narrow | Self::Foreign(3) => "32-bit x86",
            Self::Foreign(40) => "32-bit ARM",
            Self::Foreign(183) => "64-bit ARM",
            Self::Foreign(243) => "RISC-V",
            Self::Foreign(_) => "another processor",
        };
        write!(out, "it is built for {built_for}, and Seif runs only x86-64 programs")
    }
}

/// Recognises a file of `size` bytes that starts with `head`. `read` fetches what lies beyond
/// that, by offset and length.
pub fn parse(
    head: &[u8],
    size: u64,
    mut read: impl FnMut(u64, usize) -> Option<Vec<u8>>,
) -> Result<Format, Flaw> {
    match head {
        [] => Err(Flaw::Empty),
        [b'#', b'!', ..] => script(head),
        [0x7f, b'E', b'L', b'F', ..] => elf(head, size, |offset, len| {
            let near = usize::try_from(offset).ok().and_then(|at| head.get(at..)?.get(..len));
            let inside = offset.saturating_add(len as u64) <= size;
            let far = || inside.then(|| read(offset, len))?;
            near.map(<[u8]>::to_vec).or_else(far).ok_or(Flaw::Truncated)
        }),
        _ => Err(Flaw::Unknown),
    }
}

fn script(head: &[u8]) -> Result<Format, Flaw> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let trimmed = |text: &[u8]| {
        let start = text.iter().take_while(|byte| is_blank(byte)).count();
        let end = text.iter().rposition(|byte| !is_blank(byte)).map_or(start, |last| last + 1);
        text[start..end].to_vec()
    };
    let room = &head[2..head.len().min(MAX_LINE)];
    let end = room.iter().position(|byte| matches!(byte, b'\n' | 0));
    let line = trimmed(&room[..end.unwrap_or(room.len())]);
    let (interpreter, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    if interpreter.is_empty() {
        return Err(Flaw::Malformed("its #! line names no interpreter"));
    }
    let cut = end.is_none() && head.get(MAX_LINE).is_some_and(|&next| next != b'\n');
    if cut && rest.is_empty() && !room.last().is_some_and(is_blank) {
        return Err(Flaw::Malformed("its #! line is too long"));
    }
    let argument = Some(trimmed(rest)).filter(|argument| !argument.is_empty());
    Ok(Format::Script { interpreter: interpreter.to_vec(), argument })
}

fn header(head: &[u8]) -> Result<Header, Flaw> {
    let (header, _) = Header::read_from_prefix(head).or(Err(Flaw::Truncated))?;
    if header.machine != X86_64 {
        return Err(Flaw::Foreign(header.machine));
    }
    if header.ident[4] == 1 {
        return Err(Flaw::Narrow);
    }
    if !matches!(header.kind, ET_EXEC | ET_DYN) {
        return Err(Flaw::Malformed("it is an object or core file, not an executable"));
    }
    let len = usize::from(header.header_count) * size_of::<Segment>();
    if usize::from(header.header_size) != size_of::<Segment>() || len > MAX_HEADERS {
        return Err(Flaw::Malformed("its program headers are malformed"));
    }
    Ok(header)
}

fn elf(
    head: &[u8],
    size: u64,
    mut read: impl FnMut(u64, usize) -> Result<Vec<u8>, Flaw>,
) -> Result<Format, Flaw> {
    let header = header(head)?;
    let table = read(header.headers, usize::from(header.header_count) * size_of::<Segment>())?;
    let mut summary = Summary {
        entry: header.entry,
        headers: 0,
        header_count: header.header_count.into(),
        start: u64::MAX,
        end: 0,
        align: PAGE,
        relocatable: (header.kind == ET_DYN).into(),
        executable_stack: 0,
    };
    let (mut segments, mut interpreter) = (Vec::new(), None);
    for segment in table.chunks(size_of::<Segment>()).flat_map(Segment::read_from_bytes) {
        match segment.kind {
            PT_LOAD if segment.memory_size != 0 => {
                add_segment(&mut summary, &segment, header.headers, size)?;
                segments.push(segment);
            }
            PT_INTERP if interpreter.is_none() => {
                let malformed = Flaw::Malformed("the name of its loader is malformed");
                let len = usize::try_from(segment.file_size.min(MAX_PATH)).or(Err(malformed))?;
                let mut path = read(segment.offset, len)?;
                let end = path.iter().position(|&byte| byte == 0).filter(|&end| end != 0);
                path.truncate(end.ok_or(malformed)?);
                interpreter = Some(path);
            }
            PT_GNU_STACK => summary.executable_stack = segment.flags & Segment::EXECUTE,
            _ => {}
        }
    }
    if !(summary.start..summary.end).contains(&summary.entry) {
        return Err(Flaw::Malformed("it has no entry point"));
    }
    if header.kind == ET_EXEC && summary.start < USER_START {
        return Err(Flaw::Malformed("it is linked at too low an address"));
    }
    Ok(Format::Elf { elf: Elf { summary, segments }, interpreter })
}

fn add_segment(all: &mut Summary, segment: &Segment, headers: u64, size: u64) -> Result<(), Flaw> {
    let &Segment { offset, address, file_size, memory_size, align, .. } = segment;
    let end = address.saturating_add(memory_size);
    if end > USER_END || file_size > memory_size {
        return Err(Flaw::Malformed("a segment of it does not fit in memory"));
    }
    if file_size != 0 && offset % PAGE != address % PAGE {
        return Err(Flaw::Malformed("a segment of it is misaligned"));
    }
    if file_size != 0 && offset.saturating_add(file_size) > size {
        return Err(Flaw::Truncated);
    }
    if let Some(inside) = headers.checked_sub(offset).filter(|&inside| inside < file_size) {
        all.headers = address + inside;
    }
    if align.is_power_of_two() {
        all.align = all.align.max(align);
    }
    all.start = all.start.min(address - address % PAGE);
    all.end = all.end.max(end.next_multiple_of(PAGE));
    Ok(())
}
