//! Holds the runtime's source to the rules in "The runtime's layers" of `docs/architecture.md`,
//! where the compiler cannot.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// The folders of `src`, lowest first.
const LAYERS: [&str; 5] = ["platform", "sched", "kernel", "files", "syscalls"];

/// The kernel lock's words and its state, a clone's stack, the clock, and the allocator.
const MAX_STATICS: usize = 5;

const MAIN: &str = include_str!("../src/main.rs");

/// A file of some layer.
struct SourceFile {
    /// From `src`.
    path: String,
    /// Its text, without the lines that are comments.
    code: String,
}

impl SourceFile {
    fn new(path: &str, text: &str) -> Self {
        let code: Vec<_> = text.lines().filter(|it| !it.trim_start().starts_with("//")).collect();
        Self { path: path.into(), code: code.join("\n") }
    }

    fn layer(&self) -> usize {
        layer_of(first_word(&self.path)).unwrap_or_else(|| panic!("{} is in no layer", self.path))
    }

    /// What follows each use of `word` as a whole word.
    fn after<'a>(&'a self, word: &'a str) -> impl Iterator<Item = &'a str> {
        let is_whole = |&(at, _): &(usize, _)| !self.code[..at].ends_with(is_in_word);
        let uses = self.code.match_indices(word).filter(is_whole);
        uses.map(|(at, _)| &self.code[at + word.len()..])
    }

    /// The names of the types and traits that it defines.
    fn types(&self) -> impl Iterator<Item = &str> {
        let definitions = ["struct ", "enum ", "trait "].into_iter().flat_map(|it| self.after(it));
        definitions.map(first_word).filter(|name| name.starts_with(char::is_uppercase))
    }

    /// The paths by which it could reach a layer above its own.
    fn upward_paths(&self) -> Vec<String> {
        let is_below = |name: &&str| layer_of(name).is_some_and(|layer| layer <= self.layer());
        let absolute = self.after("crate::").map(first_word).filter(|name| !is_below(name));
        // Only from the top of a layer does one `super` lead out of it.
        let is_top = self.path == format!("{}/mod.rs", LAYERS[self.layer()]);
        let leaves = |rest: &&str| is_top || rest.trim_start_matches('{').starts_with("super");
        let relative = self.after("super::").filter(leaves).map(first_word);
        let absolute = absolute.map(|name| format!("crate::{name}"));
        absolute.chain(relative.map(|name| format!("super::{name}"))).collect()
    }

    /// The types to which it adds methods that belong to no trait.
    fn extended_types(&self) -> impl Iterator<Item = &str> {
        let headers = self.code.lines().filter_map(|line| line.strip_prefix("impl"));
        headers.filter(|header| !header.contains(" for ")).map(|header| {
            let after_generics = header.strip_prefix(' ').or(header.split("> ").nth(1));
            first_word(after_generics.unwrap())
        })
    }

    /// The first statement of each `Lifecycle::after` that does not name every field.
    fn incomplete_lifecycles(&self) -> Vec<&str> {
        let bodies =
            self.after("Lifecycle for ").map(|it| it.split_once("Transition) {").unwrap().1);
        let first_statements = bodies.map(|body| body.split(';').next().unwrap().trim());
        first_statements.filter(|it| !it.starts_with("let Self") || it.contains("..")).collect()
    }
}

fn layer_of(name: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| *layer == name)
}

fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '\'')
}

fn first_word(text: &str) -> &str {
    text.split(|letter| !is_in_word(letter)).next().unwrap()
}

/// Every file but the two roots, `main.rs` and `lib.rs`.
fn sources() -> Vec<SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut files) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
            if path.is_dir() {
                folders.push(path);
            } else if !["main.rs", "lib.rs"].contains(&name) {
                files.push(SourceFile::new(name, &fs::read_to_string(&path).unwrap()));
            }
        }
    }
    files
}

#[test]
fn no_layer_names_one_above_it() {
    for file in sources() {
        assert_eq!(file.upward_paths(), [""; 0], "in {}", file.path);
    }
}

/// A lower layer could call such a method without naming the layer that it is in.
#[test]
fn no_layer_adds_methods_to_a_type_of_another() {
    let files = sources();
    for file in &files {
        let layer = files.iter().filter(|other| other.layer() == file.layer());
        let own: Vec<_> = layer.flat_map(SourceFile::types).collect();
        for name in file.extended_types() {
            assert!(own.contains(&name), "{} extends {name}", file.path);
        }
    }
}

#[test]
fn the_statics_are_few_and_in_the_bottom_layer() {
    let mut statics = Vec::new();
    for file in sources().iter().chain([&SourceFile::new("syscalls/main.rs", MAIN)]) {
        // Those of the assembly have names in lower case, and never change.
        for name in file.after("static ").map(first_word).filter(|it| !it.starts_with("seif_")) {
            assert!(file.layer() == 0 && name != "mut", "static {name} in {}", file.path);
            statics.push(name.to_owned());
        }
    }
    assert!((1..=MAX_STATICS).contains(&statics.len()), "{statics:?}");
}

#[test]
fn unsafe_code_is_forbidden_above_the_bottom_layer() {
    assert!(MAIN.contains("#![deny(unsafe_code)]"));
    let modules: Vec<_> = MAIN.lines().filter_map(|line| line.strip_prefix("mod ")).collect();
    assert_eq!(modules, LAYERS.map(|layer| format!("{layer};")));
    for layer in &LAYERS[1..] {
        assert!(MAIN.contains(&format!("#[forbid(unsafe_code)]\nmod {layer};")), "{layer}");
    }
}

#[test]
fn no_container_is_declared_sync_whatever_it_holds() {
    for file in sources() {
        for header in file.after("unsafe impl<").map(|rest| rest.lines().next().unwrap()) {
            assert!(header.contains(": Send>"), "unsafe impl<{header} in {}", file.path);
        }
    }
}

/// `expect` says why, and fails once it has nothing to hide.
#[test]
fn no_lint_is_allowed() {
    for file in sources().iter().chain([&SourceFile::new("main.rs", MAIN)]) {
        assert_eq!(file.after("allow(").count(), 0, "in {}", file.path);
    }
}

#[test]
fn each_part_decides_what_a_clone_and_execve_do_to_every_field() {
    for file in sources() {
        assert_eq!(file.incomplete_lifecycles(), [""; 0], "in {}", file.path);
    }
}

#[test]
fn no_two_types_have_one_name() {
    let (files, mut seen) = (sources(), BTreeMap::new());
    for file in &files {
        for name in file.types() {
            assert_eq!(seen.insert(name, &file.path), None, "{name} is also in {}", file.path);
        }
    }
}

#[test]
fn these_checks_find_what_they_are_for() {
    let upward = |path, text| SourceFile::new(path, text).upward_paths();
    assert_eq!(upward("sched/wait.rs", "use crate::kernel::Kernel;"), ["crate::kernel"]);
    assert_eq!(upward("sched/wait.rs", "use crate::{files, platform};"), ["crate::"]);
    assert_eq!(upward("sched/wait.rs", "use super::super::files;").len(), 1);
    assert_eq!(upward("sched/mod.rs", "use super::files;"), ["super::files"]);
    assert_eq!(upward("sched/wait.rs", "use crate::platform::Guard;\nuse super::Hooks;"), [""; 0]);

    let text = "impl Kernel {\nimpl<K: Hooks> Guard<K> {\nimpl File for Pipe {";
    let file = SourceFile::new("files/pipe.rs", text);
    assert_eq!(file.extended_types().collect::<Vec<_>>(), ["Kernel", "Guard"]);

    for (body, is_complete) in [
        ("let Self { a, b: _ } = self;", true),
        ("let Self { a, .. } = self;", false),
        ("self.a = 0;", false),
    ] {
        let text = format!("impl Lifecycle for A {{ fn after(&mut self, _: Transition) {{ {body}");
        let file = SourceFile::new("kernel/a.rs", &text);
        assert_eq!(file.incomplete_lifecycles().is_empty(), is_complete, "{body}");
    }
}
