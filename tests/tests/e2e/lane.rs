//! The QEMU lane is worth running only while its KVM is the hardware kind.

use std::fs::{self, File};

#[test]
fn this_lane_has_the_kvm_it_claims() {
    File::options().read(true).write(true).open("/dev/kvm").expect("a usable /dev/kvm");
    if seif_tests::emulated() {
        let nested_paging = fs::read_to_string("/sys/module/kvm_amd/parameters/npt").unwrap();
        assert_eq!(nested_paging.trim(), "Y");
    }
}
