//! Seeded random memory calls on a guest that never runs, checked against what it has written.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use seif_abi::host::{GuestMemory, MappedFile, UncheckedAddress};
use seif_abi::layout::{HEAP, HEAP_END, PAGE, RUNTIME, SHARED_PAGE, USER_END};
use seif_abi::memory::{self, DISCARD, MAP, PROTECT, REGIONS, REMAP, RETAG, UNMAP};
use seif_abi::{Call, Error};
use seif_machine::{Config, Machine, Space};

/// Most calls aim at a few huge pages from here, so that they meet one another's mappings.
const ARENA: u64 = 1 << 32;
const ARENA_PAGES: u64 = 2048;

/// A file of three and a half pages of zeros.
struct ShortFile;

impl MappedFile for ShortFile {
    fn cost(&self) -> Option<(usize, seif_abi::host::Cost)> {
        None
    }
    fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize, Error> {
        let left = usize::try_from((PAGE * 7 / 2).saturating_sub(offset)).unwrap();
        Ok(into.iter_mut().take(left).map(|byte| *byte = 0).count())
    }

    fn shareable(&self) -> Option<i32> {
        None
    }
}

fn hostile(rng: &mut Rng) -> u64 {
    let edges = [0, USER_END, RUNTIME, HEAP, HEAP_END, SHARED_PAGE, 1 << 47, 1 << 63, rng.u64(..)];
    let nudge = [0, 0, 1, PAGE, PAGE.wrapping_neg(), u64::MAX];
    rng.choice(edges).unwrap().wrapping_add(rng.choice(nudge).unwrap())
}

fn random_call(rng: &mut Rng) -> Call {
    let address = |rng: &mut Rng| ARENA + rng.u64(..ARENA_PAGES) * PAGE;
    let len = |rng: &mut Rng| {
        let most = rng.choice([4, 64, ARENA_PAGES]).unwrap();
        rng.u64(1..most) * PAGE
    };
    let (at, size, prot) = (address(rng), len(rng), rng.choice([0, 1, 3, 3, 3, 5, 7]).unwrap());
    let mut call = match rng.u8(..10) {
        0..3 => Call::new(MAP, [at, size, prot]).with(memory::FIXED),
        3 => Call::new(MAP, [at, size, prot, 0, 0, rng.u64(..5) * PAGE]).with(rng.u32(..)),
        4 => Call::new(UNMAP, [at, size]),
        5 => Call::new(PROTECT, [at, size, prot]),
        6 | 7 => Call::new(REMAP, [at, size, len(rng), address(rng)]).with(rng.u32(..)),
        8 => Call::new(rng.choice([DISCARD, RETAG]).unwrap(), [at, size, 1]),
        _ => Call::new(REGIONS, [at, address(rng), 0]),
    };
    if rng.u8(..5) == 0 {
        call.args[rng.usize(..6)] = hostile(rng);
    }
    call
}

fn word(space: &mut Space, address: u64) -> Option<u64> {
    let mut bytes = [0; 8];
    space.read(UncheckedAddress(address), &mut bytes).ok().map(|()| u64::from_le_bytes(bytes))
}

/// Follows a call in `marks`, the first word of each page that has been written.
fn follow(marks: &mut BTreeMap<u64, u64>, call: &Call, result: Result<u64, Error>) {
    let [address, len, new_len, ..] = call.args;
    let mut take = |start: u64, len: u64| -> Vec<_> {
        marks.extract_if(start..start.saturating_add(len), |_, _| true).collect()
    };
    match (call.op, result) {
        (MAP, Ok(start)) => drop(take(start, len)),
        (UNMAP, Ok(_)) | (DISCARD, _) => drop(take(address, len)),
        (REMAP, Ok(start)) => {
            let moved = take(address, len).into_iter().filter(|(at, _)| at - address < new_len);
            take(start, new_len);
            marks.extend(moved.map(|(at, mark)| (at - address + start, mark)));
        }
        _ => {}
    }
}

#[test]
fn no_memory_call_panics_or_mixes_up_pages() {
    let config = Config { image: seif_runtime::IMAGE, memory: 1 << 30, deterministic: false };
    let machine = Machine::new(config).unwrap();
    let cases = std::env::var("SEIF_FUZZ_CASES").map_or(6, |text| text.parse().unwrap());
    let mut checked = 0;
    for seed in 0..cases {
        let (mut rng, mut marks) = (Rng::with_seed(seed), BTreeMap::new());
        let (mut space, _vcpu) = machine.guest().unwrap();
        space.boot().unwrap();
        for step in 1..=400 {
            let call = random_call(&mut rng);
            let has_file = call.op == MAP && call.flags & memory::FILE != 0;
            let file = has_file.then(|| (Arc::new(ShortFile) as Arc<dyn MappedFile>, None));
            follow(&mut marks, &call, space.call(&call, file).result().map(|values| values[0]));
            assert!(space.take_failure().is_none(), "seed {seed}: {call:x?}");
            assert_eq!(word(&mut space, SHARED_PAGE), None);
            assert_eq!(word(&mut space, seif_abi::layout::FIRST_SHARED_PAGE), None);

            let page = ARENA + rng.u64(..ARENA_PAGES) * PAGE;
            if space.write(UncheckedAddress(page), &u64::to_le_bytes(step)).is_ok() {
                marks.insert(page, step);
            }
            if step % 100 == 0 {
                let (mut clone, _vcpu) = machine.guest().unwrap();
                space.prepare_to_clone(false, &mut || true).unwrap();
                clone.copy_from(&space, &mut || true).unwrap();
                marks.keys().for_each(|&at| _ = space.write(UncheckedAddress(at), &[0xff; 8]));
                space = clone;
            }
            for (&at, &mark) in &marks {
                let found = word(&mut space, at).inspect(|_| checked += 1);
                assert!(found.is_none_or(|it| it == mark), "seed {seed}: {at:x} after {call:x?}");
            }
        }
    }
    assert!(checked > 100 * cases);
}
