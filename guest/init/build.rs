//! Builds the program with no C library, so that it runs in any root file system.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src");
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.args(["src/main.rs", "--edition=2024", "--target=x86_64-unknown-linux-gnu", "-o"]);
    rustc.arg(PathBuf::from(env::var("OUT_DIR")?).join("init"));
    rustc.args(["-Copt-level=s", "-Cpanic=abort", "-Crelocation-model=static", "-Cstrip=symbols"]);
    rustc.args(["-Clink-arg=-nostdlib", "-Clink-arg=-static"]);
    if rustc.status()?.success() { Ok(()) } else { Err("init did not compile".into()) }
}
