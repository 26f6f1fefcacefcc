//! Copies the host's crates and the properties as modules, and puts a switch into the
//! copies for each weakening. The sources that ship have no such switch.

#[allow(dead_code, reason = "the test reads the other fields")]
mod weakenings;

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use weakenings::WEAKENINGS;

const CRATES: [(&str, &str); 7] = [
    ("monitor", "../../vmm/monitor"),
    ("calls", "../../vmm/calls"),
    ("world", "../../vmm/world"),
    ("engine", "../../vmm/engine"),
    ("model", "../model"),
    ("host", "../host"),
    ("seif", "../../vmm/seif"),
];

/// What differs in the copies for all weakenings: they can forge permits, and pids can be scarce.
const CHANGES: [(&str, &str); 2] = [
    ("pub(super) fn new(task: TaskId, label", "pub fn new(task: TaskId, label"),
    ("% PID_LIMIT", "% crate::PIDS.get()"),
];

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it"));
    let mut modules = String::new();
    for (name, folder) in CRATES {
        println!("cargo::rerun-if-changed={folder}/src");
        copy(&Path::new(folder).join("src"), &out.join(name), name)?;
        let root = out.join(name).join("lib.rs");
        let module =
            format!("#[allow(warnings, clippy::all)] #[path = {root:?}] pub mod {name};\n");
        // Only the example needs KVM, and takes the time to compile the library.
        match name {
            "seif" => fs::write(out.join("seif.rs"), module)?,
            _ => modules += &module,
        }
    }
    for weakening in WEAKENINGS {
        let file = out.join(weakening.file);
        let mut source = fs::read_to_string(&file)?;
        let start = |then| source.find(&format!("fn {}{then}", weakening.function));
        let function = start("(").or_else(|| start("<"));
        // One whose place is gone changes nothing, so it goes unnoticed and fails the test.
        if let Some(at) =
            function.and_then(|start| Some(start + source[start..].find(weakening.sound)?))
        {
            let (what, sound) = (weakening.what, weakening.sound);
            let weak = weakening.weak.replace("forge(", "crate::monitor::Permit::new(");
            let switch =
                format!("(if crate::is_weakened({what:?}) {{ {weak} }} else {{ {sound} }})");
            source.replace_range(at..at + sound.len(), &switch);
        }
        fs::write(file, source)?;
    }
    fs::write(out.join("modules.rs"), modules)
}

fn copy(from: &Path, to: &Path, module: &str) -> io::Result<()> {
    if from.is_dir() {
        fs::create_dir_all(to)?;
        return fs::read_dir(from)?.try_for_each(|entry| {
            let name = entry?.file_name();
            copy(&from.join(&name), &to.join(&name), module)
        });
    }
    let source = fs::read_to_string(from)?.replace("crate::", &format!("crate::{module}::"));
    let source = CHANGES.iter().fold(source, |source, (old, new)| source.replace(old, new));
    let link = |source: String, (name, _)| {
        source.replace(&format!("seif_{name}::"), &format!("crate::{name}::"))
    };
    fs::write(to, CRATES.into_iter().fold(source, link))
}
