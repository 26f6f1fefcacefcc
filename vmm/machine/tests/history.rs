//! What a guest holds from before its task must not show.

use seif_abi::Call;
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::layout::PAGE;
use seif_abi::memory::{FIXED, MAP, PROTECT, UNMAP};
use seif_machine::{Config, Machine, Space};

const START: u64 = 1 << 40;
const HUGE: u64 = 2 << 20;

fn machine() -> Machine {
    let config = Config { image: seif_runtime::IMAGE, memory: 1 << 30, deterministic: false };
    Machine::new(config).unwrap()
}

fn ask(space: &mut Space, op: u32, args: [u64; 3]) -> bool {
    space.call(&Call::new(op, args).with(FIXED), None).result().is_ok()
}

/// A guest that did not wait for the call would see the snapshot while its page was being replaced.
#[test]
fn the_host_does_not_flush_a_page_that_covers_a_snapshot() {
    let machine = machine();
    let [(mut parent, _parent), (mut clone, mut vcpu)] = [(); 2].map(|()| machine.guest().unwrap());
    parent.boot().unwrap();
    assert!(ask(&mut parent, MAP, [START, 20 << 20, 3]));
    parent.write(UncheckedAddress(START), &vec![7; 20 << 20]).unwrap();
    parent.prepare_to_clone(false, &mut || true).unwrap();
    parent.write(UncheckedAddress(START), &[0; 4096]).unwrap();
    clone.copy_from(&parent, &mut || true).unwrap();
    vcpu.start(&mut clone, seif_machine::Start::Cloned).unwrap();
    vcpu.flush(&mut clone).unwrap();
    assert!(!clone.needs_flush());

    assert!(ask(&mut clone, PROTECT, [START, PAGE, 1]));
    clone.flush_from_host();
    assert!(clone.needs_flush());
}

#[test]
fn heavy_retired_page_tables_do_not_move_the_limit() {
    let machine = machine();
    // Leaves an empty table behind.
    let add_table = |space: &mut Space, index: u64| {
        let at = START + index * HUGE;
        ask(space, MAP, [at, PAGE, 3]) && ask(space, UNMAP, [at, PAGE, 0])
    };
    let [without, with] = [0, 20].map(|retired| {
        let (mut space, _vcpu) = machine.guest().unwrap();
        space.boot().unwrap();
        assert!((0..retired).all(|index| add_table(&mut space, index)));
        assert!(ask(&mut space, UNMAP, [START, 512 * HUGE, 0]));
        (0..).take_while(|&index| add_table(&mut space, index)).count()
    });
    assert_eq!(without, with);
    assert!(with > 63_000);
}
