//! `seif bench` measures everything and says so in both forms. No time is checked.

use seif_tests::{Value, seif};

#[test]
fn the_table_names_the_host_and_compares_rows() {
    seif(["bench", "calls", "--quick"]).exits(0).shows("KVM: ").shows("p99").shows("× bare exit");
}

#[test]
fn heavy_the_json_has_samples_for_every_row_and_part() {
    let output = seif(["bench", "--quick", "--json"]).exits(0);
    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(results["version"], 1);
    assert!(["cpu", "kernel", "kvm"].iter().all(|key| results["host"][key].is_string()));
    let [rows, parts] = ["rows", "parts"].map(|key| results[key].as_array().unwrap());
    assert!(rows.len() > 25 && parts.len() > 20, "{output}");
    let timed = rows.iter().filter(|row| row["unit"] == "ns");
    for summary in timed.chain(parts.iter().map(|part| &part["doorbell"])) {
        let [median, p99] = ["median", "p99"].map(|key| summary[key].as_f64().unwrap());
        assert!(0. < median && median <= p99, "{summary}");
    }
}
