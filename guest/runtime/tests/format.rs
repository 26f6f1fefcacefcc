//! The loader's parser on real programs, and on seeded mutations of them.

extern crate alloc;

#[path = "../src/kernel/loader/format.rs"]
#[expect(dead_code, reason = "the loader uses the rest")]
mod format;

use format::{Flaw, Format};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use seif_abi::layout::{PAGE, USER_END};

const HEAD: usize = 1024;

fn parse(file: &[u8]) -> Result<Format, Flaw> {
    format::parse(&file[..file.len().min(HEAD)], file.len() as u64, |offset, len| {
        assert!(len <= 65_536, "a read of {len} bytes");
        Some(file[usize::try_from(offset).unwrap()..][..len].to_vec())
    })
}

fn script(text: &[u8]) -> Result<(String, Option<String>), Flaw> {
    let Format::Script { interpreter, argument } = parse(text)? else { panic!("not a script") };
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ok((text(interpreter), argument.map(text)))
}

/// What the loader relies on in whatever the parser accepts.
fn check(file: &[u8]) {
    match parse(file) {
        Ok(Format::Elf { elf, interpreter }) => {
            let all = elf.summary;
            assert!(all.start <= all.entry && all.entry < all.end && all.end <= USER_END);
            assert!((all.start | all.end) % PAGE == 0 && all.align.is_power_of_two());
            assert!(interpreter.is_none_or(|path| !path.is_empty() && !path.contains(&0)));
            for it in elf.segments {
                assert!(all.start <= it.address && it.address + it.memory_size <= all.end);
                assert!(it.file_size <= it.memory_size);
                assert!(it.file_size == 0 || it.offset + it.file_size <= file.len() as u64);
                assert!(it.file_size == 0 || it.offset % PAGE == it.address % PAGE);
            }
        }
        Ok(Format::Script { interpreter, .. }) => {
            assert!(
                !interpreter.is_empty() && !interpreter.iter().any(|it| b" \t\n\0".contains(it))
            );
        }
        Err(flaw) => assert!(!flaw.to_string().contains('\n')),
    }
}

fn real_program() -> &'static [u8] {
    static BYTES: std::sync::OnceLock<Vec<u8>> = std::sync::OnceLock::new();
    BYTES.get_or_init(|| std::fs::read("/bin/true").unwrap())
}

#[test]
fn a_real_program_has_segments_and_a_loader() {
    let Ok(Format::Elf { elf, interpreter }) = parse(real_program()) else { panic!("refused") };
    assert!(elf.segments.len() >= 2 && elf.summary.headers != 0);
    assert!(String::from_utf8(interpreter.unwrap()).unwrap().contains("/ld-"));
}

#[test]
fn a_program_cut_before_its_last_segment_ends_is_truncated() {
    let Ok(Format::Elf { elf, .. }) = parse(real_program()) else { panic!("refused") };
    let end = elf.segments.iter().map(|it| it.offset + it.file_size).max().unwrap();
    for len in 4..usize::try_from(end).unwrap() {
        assert_eq!(parse(&real_program()[..len]).err(), Some(Flaw::Truncated), "{len}");
    }
}

#[test]
fn a_script_line_is_split_as_linux_splits_it() {
    let found = |path: &str, argument: Option<&str>| Ok((path.into(), argument.map(Into::into)));
    assert_eq!(script(b"#!/bin/sh"), found("/bin/sh", None));
    assert_eq!(script(b"#! \t/bin/sh \nrest"), found("/bin/sh", None));
    assert_eq!(script(b"#!/bin/env  a  b \t\n"), found("/bin/env", Some("a  b")));
    assert_eq!(script(b"#!/bin/sh\r\n"), found("/bin/sh\r", None));
    let long = "x".repeat(300);
    assert_eq!(script(format!("#!/sh {long}").as_bytes()), found("/sh", Some(&long[..249])));
    assert!(script(format!("#!/{long}").as_bytes()).is_err() && script(b"#!  \n/sh").is_err());
}

fn word() -> impl Strategy<Value = u64> {
    let near = |base: u64| (0..3_u64).prop_map(move |step| base.wrapping_add(step).wrapping_sub(1));
    prop_oneof![any::<u64>(), 0..65_536_u64, near(0), near(PAGE), near(USER_END), near(1 << 63)]
}

proptest! {
    #![proptest_config(Config { cases: 20_000, rng_seed: RngSeed::Fixed(1), ..Config::default() })]

    #[test]
    fn mutated_headers_are_refused_or_sound(
        changes in prop::collection::vec((2..400_usize, word(), 0..4_u32), 1..6),
    ) {
        let mut file = real_program().to_vec();
        for (place, value, width) in changes {
            let (len, bytes) = (1 << width, value.to_le_bytes());
            file[place * 2 / len * len..][..len].copy_from_slice(&bytes[..len]);
        }
        check(&file);
    }

    #[test]
    fn any_script_line_is_refused_or_sound(
        line in prop::collection::vec(prop::sample::select(&b" \t\n\0\r/aaaaaaaaaaa\xff"[..]), 0..300),
    ) {
        check(&[b"#!", &line[..]].concat());
    }
}
