//! `seif.h`, and the Python and JavaScript modules.

use std::fmt::Write;
use std::fs;
use std::mem::offset_of;

use seif_abi::ifc::{Budget, Sandbox, Text};
use seif_abi::{Call, Reply};
use seif_tests::{Cmd, Program, host, repo_path, run};

const OUTSIDE: &str = "not running in Seif; start this program with `seif run`";

/// Runs a command with Alice's privilege and `tests/programs/sdk` at `/app`.
fn privileged(command: &[&str]) -> Cmd {
    let mount = format!("{}:/app", repo_path("tests/programs/sdk"));
    let options = ["--priv=alice", "--stdio-label=top", "--stdin-label=public", "--mount", &mount];
    run(options).args(["--"]).args(command)
}

/// A C expression for each constant in a file of the ABI, so that a new one cannot be forgotten.
fn constants(file: &str, prefix: &str) -> Vec<String> {
    let source = fs::read_to_string(repo_path(file)).unwrap();
    let mut module = String::new();
    let mut checks = Vec::new();
    for line in source.lines().map(str::trim) {
        if let Some(name) = line.strip_prefix("pub mod ") {
            module = name.replace(" {", "_").to_uppercase();
        }
        let Some((name, rest)) = line.strip_prefix("pub const ").and_then(|it| it.split_once(": "))
        else {
            continue;
        };
        let Some((_, value)) = rest.split_once(" = ") else { continue };
        let value = value.replace("Self", "").replace(';', "");
        let is_op = prefix.is_empty() && value.starts_with("0x0");
        let prefix = if is_op { "OP_" } else { prefix };
        checks.push(format!("SEIF_{prefix}{module}{name} == ({value})"));
    }
    checks
}

macro_rules! layout {
    ($rust:ty as $c:ident: $($field:ident)*) => {[
        format!("sizeof(struct {}) == {}", stringify!($c), size_of::<$rust>()),
        $(format!(
            "offsetof(struct {}, {}) == {}",
            stringify!($c), stringify!($field), offset_of!($rust, $field),
        )),*
    ].to_vec()};
}

#[test]
fn the_header_has_the_abis_numbers_and_layouts_in_c99_and_cpp11() {
    let checks = [
        constants("abi/src/ifc.rs", ""),
        constants("abi/src/gate.rs", ""),
        constants("abi/src/error.rs", "E"),
        vec![format!("SEIF_WAIT == {}", seif_abi::flag::WAIT)],
        vec![format!("SEIF_FOREVER == {}u", seif_abi::NEVER)],
        layout!(Call as seif_call: op flags deadline args),
        layout!(Reply as seif_reply: error values),
        layout!(Text as seif_text: address len),
        layout!(Budget as seif_budget: memory tasks handles queued cpu disk),
        layout!(Sandbox as seif_options: label clearance result privilege budget),
    ]
    .concat();
    assert!(checks.len() > 90, "{checks:?}");
    let mut source = "#include <seif.h>\n#include <stdio.h>\nint main(void) {\n".to_owned();
    checks.iter().for_each(|check| writeln!(source, "if (!({check})) puts({check:?});").unwrap());
    source += "puts(\"same\"); }\n";
    let strict = ["-Wextra", "-Wconversion", "-pedantic", "-Werror"];
    let programs = [("abi.c", "-std=c99"), ("abi.cpp", "-std=c++11")]
        .map(|(name, standard)| Program::source(name, &source).flags(strict).flags([standard]));
    for program in programs.map(Program::build) {
        host([program]).prints("same\n");
    }
}

#[test]
fn every_function_of_the_header_works_inside_and_fails_clearly_outside() {
    let program = Program::file("sdk/header.c").musl().build();
    privileged(&[&program]).prints("ok\n");
    host([&program]).exits(1).says(OUTSIDE);
}

#[test]
fn a_clone_keeps_registers_vectors_and_thread_local_storage() {
    let program = Program::file("sdk/clone_state.c").build();
    run([&program]).prints("child\nparent, after outcome 0 and status 0\n");
}

#[test]
fn python_imports_the_module_with_no_install_step() {
    run(["python3", "-c", "import seif; print(seif.get_label())"]).prints("public\n");
}

mod heavy {
    use super::*;

    #[test]
    fn all_of_the_python_module_works() {
        privileged(&["python3", "/app/module.py"]).prints("ok\n");
    }

    #[test]
    fn all_of_the_javascript_module_works() {
        privileged(&["node", "/app/module.mjs"]).prints("ok\n");
    }

    #[test]
    fn the_manuals_examples_print_what_it_says() {
        let manual = fs::read_to_string(repo_path("docs/sdks.md")).unwrap();
        let code = |language| {
            let (_, rest) = manual.split_once(&format!("```{language}\n")).unwrap();
            rest.split_once("```").unwrap().0
        };
        let c = Program::source("manual.c", code("c")).build();
        let mount = format!("{}:/data:ro:alice", repo_path("images/first/records"));
        for command in [&[&*c][..], &["python3", "-c", code("python")], &["node", "-e", code("js")]]
        {
            let options = ["--stdio-label", "alice", "--mount", &mount, "--"];
            run(options).args(command).prints("public\n4\n");
        }
    }

    #[test]
    fn outside_seif_the_modules_say_so() {
        let python = host(["python3", "-Bc", "import seif; seif.task_id()"]);
        python.env("PYTHONPATH", repo_path("guest/bindings/python")).exits(1).says(OUTSIDE);
        let node = host(["node", "-e", "require('seif').taskId()"]);
        node.env("NODE_PATH", repo_path("guest/bindings/node")).exits(1).says(OUTSIDE);
    }
}
