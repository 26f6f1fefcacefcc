//! The Linux ABI that runs in ring 3 of every Seif guest, as an image for the host to load.
//!
//! The image's source starts at `src/main.rs`, and `build.rs` compiles it.

#![no_std]

#[repr(C, align(4096))]
struct PageAligned<T: ?Sized>(T);

static ALIGNED: &PageAligned<[u8]> =
    &PageAligned(*include_bytes!(concat!(env!("OUT_DIR"), "/image.elf")));

/// The runtime: a static ELF linked at `seif_abi::layout::RUNTIME`. It starts on a page boundary,
/// is a whole number of pages long, and its segments start on page boundaries of both the file
/// and the address space.
pub static IMAGE: &[u8] = &ALIGNED.0;
