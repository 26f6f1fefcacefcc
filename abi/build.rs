//! Tells the runtime's build script where this package's source is.

fn main() {
    // Read at compile time, so that Cargo notices when a checkout has been moved with its build.
    println!("cargo::metadata=source={}", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=build.rs");
}
