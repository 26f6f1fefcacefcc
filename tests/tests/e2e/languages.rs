//! Real programs in many languages give the output and status that they give on the host.

use std::fs;

use seif_tests::{Output, Program, host, repo_path, run, same_as_host};

fn text(name: &str) -> String {
    fs::read_to_string(repo_path(&format!("tests/programs/languages/{name}"))).unwrap()
}

fn built(name: &str) -> Program {
    Program::file(&format!("languages/{name}"))
}

/// Runs a script in a new folder under `/tmp`.
#[track_caller]
fn in_a_folder(script: &str) -> Output {
    let script = format!("cd $(mktemp -d); trap 'rm -r $PWD' EXIT; set -e; {script}");
    same_as_host(["sh", "-c", &script])
}

#[test]
fn dash_runs_a_script() {
    same_as_host(["dash", "-c", &text("shell.sh")]).exits(5).shows("trapped");
}

#[test]
fn bash_runs_a_script() {
    same_as_host(["bash", "-c", &text("shell.sh")]).exits(5).shows("trapped");
    let own = r#"diff <(echo a) <(echo b); cat <<<word; false | true; echo ${PIPESTATUS[@]}
        coproc cat; echo back >&${COPROC[1]}; read -u ${COPROC[0]} line; echo $line"#;
    same_as_host(["bash", "-c", own]).shows("1 0\nback");
}

#[test]
fn make_builds_in_parallel_and_then_finds_nothing_to_do() {
    let rules = r"all: a b c\n\tcat $^ >$@\na b c:\n\t@echo $@ >$@\n";
    in_a_folder(&format!("printf '{rules}' >Makefile; make -j3; make; cat all"))
        .shows("up to date");
}

#[test]
fn perl_forks_pipes_and_handles_a_signal() {
    let script = r#"
        open(my $child, "-|") or do { print join(",", map { $_ ** 2 } 1..5); exit 3 };
        print <$child>, "\n"; close $child; print $? >> 8, "\n", `echo quoted`;
        $SIG{ALRM} = sub { die "alarm\n" };
        eval { kill ALRM => $$; sleep 100 }; print $@; exit 2"#;
    same_as_host(["perl", "-e", script]).exits(2).shows("alarm");
}

#[test]
fn lua_runs_coroutines_and_commands() {
    let script = r#"
        for n in coroutine.wrap(function() for i = 1, 3 do coroutine.yield(i / 2) end end) do print(n) end
        print(io.popen("echo piped"):read("a"), os.execute("exit 3"))
        error("the end")"#;
    same_as_host(["lua5.4", "-e", script]).exits(1).shows("piped").says("the end");
}

#[test]
fn rust_runs_threads_and_explains_its_crashes() {
    let program = built("panics.rs").build();
    host([&program]).exits(101).prints("204\nOk(Some(1))\n");
    let output = run(["--env", "RUST_BACKTRACE=1", &program]).exits(101);
    output
        .prints("204\nOk(Some(1))\n")
        .says("gave up")
        .says("panics::give_up")
        .says("panics::main");
    run([&program, "overflow"]).exits(134).says("has overflowed its stack");
}

#[test]
fn cpp_throws_exceptions() {
    let program = built("exceptions.cpp").build();
    host([&program]).under(["prlimit", "--core=0"]).exits(134);
    same_as_host([program]).exits(134).shows("unwound").says("uncaught");
}

mod heavy {
    use super::*;

    #[test]
    fn gcc_compiles_links_and_runs_a_program() {
        let source = r#"#include <math.h>\n#include <stdio.h>\nint main(int n) { printf("%%g", sqrt(n + 1)); }"#;
        in_a_folder(&format!(
            "printf '{source}' >root.c; gcc -w -O2 root.c -lm; ./a.out; sum a.out"
        ))
        .exits(0)
        .shows("1.41421");
    }

    #[test]
    fn python_uses_its_standard_library() {
        same_as_host(["python3", "-c", &text("library.py")]).exits(0).shows("slept");
    }

    #[test]
    fn python_shares_work_among_processes() {
        let script = "import concurrent.futures as f, multiprocessing as m
for method in 'fork', 'spawn':
    with m.get_context(method).Pool(3) as pool: print(sum(pool.map(abs, range(-99, 1), 1)))
with f.ProcessPoolExecutor(2) as pool: print(list(pool.map(len, ['a', 'bc'])))
with m.Manager() as manager: print(manager.dict(kept=1)['kept'])";
        same_as_host(["/usr/bin/python3", "-c", script]).exits(0).shows("4950\n4950\n[1, 2]\n1");
    }

    #[test]
    fn python_uses_numpy() {
        let script = "import numpy as np
a = np.random.default_rng(1).random((200, 200))
print(np.allclose(np.linalg.inv(a) @ a, np.eye(200)), np.fft.rfft(a[0])[:2].round(6), a.sum().round(6))";
        same_as_host(["/usr/bin/python3", "-c", script]).exits(0).shows("True");
    }

    #[test]
    fn node_runs_timers_files_and_a_worker() {
        let script = repo_path("tests/programs/languages/events.js");
        let mount = format!("{script}:{script}");
        host(["node", &script]).same_in_seif(&["--mount", &mount]).exits(4).shows("6000000");
    }

    #[test]
    fn go_runs_goroutines_and_collects_garbage() {
        same_as_host([built("goroutines.go").build()])
            .exits(0)
            .shows("true child")
            .shows("nil pointer");
    }

    #[test]
    fn haskell_runs_with_either_runtime() {
        for program in [built("Lazy.hs").build(), built("Lazy.hs").flags(["-threaded"]).build()] {
            same_as_host([program]).exits(2).shows("Nothing\ndivide by zero");
        }
    }

    #[test]
    fn java_runs_a_class() {
        let classes = built("Busy.java").build();
        let mount = format!("{classes}:{classes}");
        let java = host(["java", "-cp", &classes, "Busy"]);
        java.same_in_seif(&["--mount", &mount]).exits(3).shows("null\noverflow\nkept");
    }
}
