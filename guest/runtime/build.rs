//! Builds the freestanding image with a cargo of its own, since it needs another panic strategy,
//! other link arguments and none of the user's compiler flags.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() -> Result<()> {
    let source = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let abi = PathBuf::from(env::var("DEP_SEIF_ABI_SOURCE")?);
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for input in ["src", "image.toml", "image.ld"] {
        println!("cargo::rerun-if-changed={input}");
    }
    println!("cargo::rerun-if-changed={}", abi.join("src").display());
    println!("cargo::rerun-if-env-changed=RUSTC_WORKSPACE_WRAPPER");

    // Clippy runs nothing, and keeps what it builds apart from real builds.
    let linting = env::var("RUSTC_WORKSPACE_WRAPPER").is_ok_and(|it| it.ends_with("clippy-driver"));
    let image = if linting { Vec::new() } else { loaded_part(build(&source, &abi, &out)?)? };
    Ok(fs::write(out.join("image.elf"), image)?)
}

fn build(source: &Path, abi: &Path, out: &Path) -> Result<Vec<u8>> {
    let quoted = |path: &Path| path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
    let manifest = fs::read_to_string(source.join("image.toml"))?
        .replace("@SOURCE@", &quoted(source))
        .replace("@ABI@", &quoted(abi));
    fs::write(out.join("Cargo.toml"), manifest)?;
    // The workspace's lock file, or the package's, pins the image's dependencies too.
    let mut locks = source.ancestors().take(3).map(|folder| folder.join("Cargo.lock"));
    if let Some(lock) = locks.find_map(|path| fs::read(path).ok()) {
        fs::write(out.join("Cargo.lock"), lock)?;
        // A build that ignores that file, as a plain `cargo install` does, may have fetched others.
        let mut fetch = Command::new(env::var("CARGO")?);
        fetch.current_dir(out).args(["fetch", "--offline", "--target", TARGET]);
        if !fetch.output()?.status.success() {
            fs::remove_file(out.join("Cargo.lock"))?;
        }
    }

    let release = env::var("PROFILE")? == "release";
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.current_dir(out).args(["rustc", "--offline", "--quiet", "--target", TARGET]);
    cargo.args(["--target-dir", "target"]).args(release.then_some("--release"));
    cargo.args(["--", "--remap-path-prefix"]).arg(format!("{}/=", source.display()));
    for argument in ["-nostdlib", "-static", "-Wl,--no-pie,--no-relax,--no-dynamic-linker"] {
        cargo.arg(format!("-Clink-arg={argument}"));
    }
    cargo.arg("-Clink-arg=-T").arg(format!("-Clink-arg={}", source.join("image.ld").display()));
    for (name, _) in env::vars_os() {
        let name = name.to_string_lossy();
        if name.starts_with("CARGO_PROFILE_") || name.starts_with("CARGO_BUILD_BUILD_DIR") {
            cargo.env_remove(&*name);
        }
    }
    // This variable outranks every other source of flags. The runtime saves only SSE registers,
    // so the cipher must not pick AVX2 when it finds it.
    let flags = ["-Crelocation-model=pic", "-Ctarget-cpu=x86-64", "--cfg=chacha20_force_sse2"];
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER").env("CARGO_BUILD_BUILD_DIR", out.join("target"));
    if !cargo.status()?.success() {
        return Err("the guest runtime did not compile".into());
    }
    let profile = if release { "release" } else { "debug" };
    Ok(fs::read(out.join("target").join(TARGET).join(profile).join("seif-runtime-image"))?)
}

/// Drops the symbols and section headers, and pads the rest to whole pages.
fn loaded_part(mut elf: Vec<u8>) -> Result<Vec<u8>> {
    const HEADER_SIZE: usize = 56;
    let field = |at: usize, len: usize| {
        elf[at..at + len].iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte))
    };
    let (headers, count) = (field(32, 8), field(56, 2));
    let ends = (0..count)
        .map(|i| headers + i * HEADER_SIZE)
        .map(|header| field(header + 8, 8) + field(header + 32, 8));
    let end = ends.max().ok_or("the image has no segments")?;
    elf.truncate(end);
    elf.resize(end.next_multiple_of(4096), 0);
    elf[40..48].fill(0); // e_shoff
    elf[60..64].fill(0); // e_shnum, e_shstrndx
    Ok(elf)
}
