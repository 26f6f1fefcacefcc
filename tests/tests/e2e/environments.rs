//! Programs from virtual environments and version managers. The trees that those would install are
//! laid out here, with scripts that print where they are in place of the real programs.

use std::os::unix::fs::symlink;

use seif_tests::{Cmd, Scratch};

const SECRET: &str = "hunter2";
const PYENV: &str = ".pyenv/shims";

/// Installs a program that prints its prefix's `lib/name`, and then runs its arguments as a script.
fn install(home: &Scratch, prefix: &str, program: &str, markers: &[&str]) {
    let lib = home.path(&format!("{prefix}/lib"));
    home.write(&format!("{prefix}/lib/name"), format!("{prefix}\n"));
    let text = format!("#!/bin/sh\ncat '{lib}/name'\n[ \"$1\" != -c ] || eval \"$2\"\n");
    home.executable(&format!("{prefix}/bin/{program}"), text);
    for marker in markers {
        home.write(&format!("{prefix}/{marker}"), "");
    }
}

fn install_python(home: &Scratch, prefix: &str) {
    install(home, prefix, "python3", &["lib/python3.9/os.py"]);
    home.write(&format!("{prefix}/lib/python3.9/site-packages/own.py"), "package\n");
}

/// A home folder with secrets, three versions of pyenv's, and a shim that must never run.
fn home() -> Scratch {
    let home = Scratch::new();
    home.write(".ssh/id", SECRET);
    for version in ["3.9.2", "3.9.10", "3.10.1"] {
        install_python(&home, &format!(".pyenv/versions/{version}"));
    }
    home.write(".pyenv/version", "3.10.1\n");
    home.executable(".pyenv/shims/python3", "#!/bin/sh\necho hunter2\n");
    home.folder("project/src");
    home
}

/// A script for the host's shell, with these folders of the home first on `PATH`.
fn with_path(home: &Scratch, folders: &[&str], script: &str) -> Cmd {
    let folders: Vec<_> = folders.iter().map(|folder| home.path(folder)).collect();
    home.shell(script).env("PATH", format!("{}:/usr/bin:/bin", folders.join(":")))
}

fn make_venv(home: &Scratch, venv: &str, base: &str, more: &str) {
    let bin = home.path(&format!("{base}/bin"));
    home.write(&format!("{venv}/pyvenv.cfg"), format!("home = {bin}\n{more}"));
    let link = format!("{}/python", home.folder(&format!("{venv}/bin")));
    let _ = std::fs::remove_file(&link);
    symlink(format!("{bin}/python3"), link).unwrap();
}

#[test]
fn pyenv_runs_the_version_that_its_shim_would() {
    let home = home();
    let chosen = |script: &str, version: &str| {
        let output =
            with_path(&home, &[PYENV], script).prints(format!(".pyenv/versions/{version}\n"));
        assert_eq!(output.errors(), "");
    };
    chosen("seif run python3", "3.10.1");
    chosen("seif run .pyenv/shims/python3", "3.10.1");
    chosen("PYENV_VERSION=3.9 seif run python3", "3.9.10");
    chosen("PYENV_VERSION=3.8:3.9.2 seif run python3", "3.9.2");
    home.write("project/.python-version", "# ours\r\n3.9.2\r\n");
    chosen("cd project/src; seif run python3", "3.9.2");
    with_path(&home, &[PYENV], "PYENV_VERSION=system seif run python3 -V")
        .exits(0)
        .shows("Python 3");
    with_path(&home, &[PYENV], "PYENV_VERSION=4 seif run python3").exits(127).says("version 4");
}

#[test]
fn children_scripts_and_shells_find_the_same_program() {
    let home = home();
    home.executable("script", "#!/usr/bin/env -S python3 -u\n");
    home.executable("wrapper", "#!/bin/sh\nexec python3\n");
    let name = ".pyenv/versions/3.10.1\n";
    with_path(&home, &[PYENV], "seif run python3 -c python3").prints(name.repeat(2));
    for command in ["./script", "sh -c 'true && python3'", "env python3", "-e PATH ./wrapper"] {
        with_path(&home, &[PYENV], &format!("seif run {command}")).prints(name);
    }
    with_path(&home, &[PYENV], "seif run test -e $HOME/.pyenv").exits(1);
}

#[test]
fn a_child_that_gets_another_program_than_the_shell_would_is_told_of() {
    let home = home();
    home.executable("wrapper", "#!/bin/sh\npython3 -V; /bin/true\n");
    let told = with_path(&home, &[PYENV], "seif run ./wrapper").exits(0);
    told.says(&home.path(".pyenv/versions/3.10.1/bin/python3")).says("-e PATH");
    for script in
        ["seif run sh -c '/usr/bin/python3 -V; ls'", "PYENV_VERSION=system seif run ./wrapper"]
    {
        assert_eq!(with_path(&home, &[PYENV], script).exits(0).errors(), "");
    }
}

#[test]
fn a_shim_of_an_unknown_manager_is_named() {
    let home = home();
    home.executable(".asdf/shims/echo", "#!/bin/sh\nexit 9\n");
    let output = with_path(&home, &[".asdf/shims"], "seif run echo system").prints("system\n");
    output.says(".asdf/shims/echo is a shim").says("/usr/bin/echo runs in its place");
}

#[test]
fn an_environment_shows_its_programs_and_none_of_its_settings() {
    let home = home();
    let node = ".nvm/versions/node/v20.1.0";
    install(&home, node, "node", &["lib/node_modules/npm/index.js"]);
    install(&home, "conda", "tool", &["conda-meta/history"]);
    install(&home, "venv", "tool", &["pyvenv.cfg"]);
    install_python(&home, ".local");
    for secret in [
        &format!("{node}/etc/npmrc"),
        ".npmrc",
        "conda/.condarc",
        "conda/conda-meta/state",
        "conda/envs/other/lib/file",
        "conda/etc/conda/activate.d/env_vars.sh",
        "conda/pkgs/urls.txt",
        "venv/pip.conf",
        "venv/bin/activate",
        "venv/lib/python3.9/site-packages/tool/.env",
        &format!("{node}/lib/node_modules/npm/.npmrc"),
        ".local/share/keyrings/login",
        ".local/bin/backup",
    ] {
        home.write(secret, SECRET);
    }
    symlink("../.ssh", home.path("venv/share")).unwrap();
    for (prefix, program) in
        [(node, "node"), ("conda", "tool"), ("venv", "tool"), (".local", "python3")]
    {
        let search = format!("-c 'grep -Rl {SECRET} {}; find {0} -name name'", home.root());
        let found =
            with_path(&home, &[&format!("{prefix}/bin")], &format!("seif run {program} {search}"));
        // Of a prefix that is shared with much else, only what is named after Python shows.
        let own = format!("{prefix}\n{}/lib/name\n", home.path(prefix));
        found.output().prints(if prefix == ".local" { "" } else { &own });
    }
}

#[test]
fn an_activated_environment_is_there_for_every_program() {
    let home = home();
    install(&home, "conda", "tool", &["conda-meta/history"]);
    home.write("Makefile", "all:\n\t@tool; echo $$CONDA_PREFIX; touch $$CONDA_PREFIX/lib/x\n");
    let make = with_path(&home, &["conda/bin"], "seif run -v Makefile:/Makefile make");
    make.exits(2).prints(format!("conda\n{}\n", home.path("conda"))).says("Read-only");
    with_path(&home, &["conda/bin"], "seif run -e PATH=/bin test -e $HOME/conda").exits(1);
}

#[test]
fn rustup_runs_the_toolchain_that_its_proxy_would() {
    let home = home();
    let toolchain = |name| format!(".rustup/toolchains/{name}-x86_64-unknown-linux-gnu");
    for name in ["stable", "nightly", "1.80.0"] {
        install(&home, &toolchain(name), "cargo", &["lib/rustlib/components"]);
    }
    home.executable(".cargo/bin/rustup", "#!/bin/sh\necho hunter2\n");
    home.write(".cargo/credentials.toml", SECRET);
    symlink("rustup", home.path(".cargo/bin/cargo")).unwrap();
    let overrides = format!("[overrides]\n{:?} = 'nightly'", home.folder("other"));
    home.write(".rustup/settings.toml", format!("default_toolchain = 'stable'\n{overrides}"));
    home.write("project/rust-toolchain.toml", "[toolchain]\nchannel = '1.80.0'\n");
    for (script, name) in [
        ("seif run cargo -c \"! cat $HOME/.cargo/credentials.toml\"", "stable"),
        ("seif run cargo +nightly", "nightly"),
        ("RUSTUP_TOOLCHAIN=1.80.0 seif run cargo", "1.80.0"),
        ("cd other; seif run cargo", "nightly"),
        ("cd project/src; seif run -v ..:/p:rw cargo", "1.80.0"),
    ] {
        with_path(&home, &[".cargo/bin"], script).prints(toolchain(name) + "\n");
    }
    home.write("project/rust-toolchain.toml", format!("[toolchain]\npath = {:?}", home.root()));
    with_path(&home, &[".cargo/bin"], "cd project; seif run cargo").exits(127).says("is not in");
}

#[test]
fn a_virtual_environment_brings_its_interpreter_without_that_ones_packages() {
    let home = home();
    install_python(&home, "opt/python");
    let list = format!("-c 'ls {}'", home.path("opt/python/lib/python3.9/site-packages"));
    make_venv(&home, "venv", "opt/python", "");
    home.shell(&format!("seif run venv/bin/python {list}")).prints("opt/python\n");
    make_venv(&home, "venv", "opt/python", "include-system-site-packages = true");
    home.shell(&format!("seif run venv/bin/python {list}")).prints("opt/python\nown.py\n");
}

#[test]
fn an_environment_that_tasks_can_write_picks_only_from_the_users_interpreters() {
    let home = home();
    let managed = ".local/share/uv/python/cpython-3.9.1";
    install_python(&home, managed);
    symlink("cpython-3.9.1", home.path(".local/share/uv/python/cpython-3.9")).unwrap();
    install_python(&home, "private");
    let run = |more: &str| home.shell(&format!("seif run -v project:/p:rw {more}"));
    let packages = "-c \"find $HOME -name own.py\"";
    for (base, name) in [
        (".pyenv/versions/3.9.2", ".pyenv/versions/3.9.2"),
        (".local/share/uv/python/cpython-3.9", managed),
    ] {
        make_venv(&home, "project/.venv", base, "include-system-site-packages = true");
        for python in ["project/.venv/bin/python", "/p/.venv/bin/python"] {
            run(&format!("{python} {packages}")).prints(format!("{name}\n")).says("are hidden");
        }
    }

    make_venv(&home, "project/.venv", "private", "");
    let flag = format!("--mount {}", home.path("private"));
    run("project/.venv/bin/python").exits(125).prints("").says(&flag);
    run(&format!("{flag} project/.venv/bin/python")).prints("private\n");
    let listing = "seif run -v project:/p:rw ls $HOME/private";
    with_path(&home, &["project/.venv/bin"], listing).exits(2).says(&flag);
}

#[test]
fn what_a_task_planted_shows_no_other_host_file() {
    let home = home();
    install(&home, "private", "tool", &["pyvenv.cfg"]);
    home.write("private/lib/key", SECRET);
    install(&home, "project/.venv", "tool", &[]);
    home.write("project/.venv/pyvenv.cfg", format!("home = {}", home.path(".ssh")));
    symlink(home.path(".ssh"), home.path("project/.venv/share")).unwrap();
    symlink("../private", home.path("project/env")).unwrap();
    home.executable("project/by-path", format!("#!{}\n", home.path("private/bin/tool")));
    home.executable("project/by-name", "#!/usr/bin/env backup\n");
    home.executable("bin/backup", format!("#!/bin/sh\necho {SECRET}\n"));
    let search = format!("-c 'grep -R {SECRET} {}'", home.root());
    for program in [
        "project/.venv/bin/tool",
        "project/env/bin/tool",
        "project/by-path",
        "project/by-name",
        "sh",
    ] {
        let script = format!("seif run -v project:/p:rw {program} {search}");
        let output = with_path(&home, &["project/env/bin", "bin"], &script).output();
        assert_ne!(output.hides(SECRET).status, 0, "{program}");
    }
}

#[test]
fn a_version_file_that_tasks_can_write_shows_no_packages() {
    let home = home();
    let run = |more: &str| {
        let script = format!(
            "cd project; seif run -v .:/p:rw {more} python3 -c \"find $HOME -name own.py | wc -l\""
        );
        with_path(&home, &[PYENV], &script)
    };
    home.write("project/.python-version", "3.10.1");
    run("").prints(".pyenv/versions/3.10.1\n1\n");
    home.write("project/.python-version", "3.9.2");
    let flag = format!("--mount {}", home.path(".pyenv/versions/3.9.2"));
    run("").prints(".pyenv/versions/3.9.2\n0\n").says(&flag);
    run(&flag).prints(".pyenv/versions/3.9.2\n1\n");

    install_python(&home, "private");
    for name in ["../../private", "3.9.2/../../../private", &home.path("private")] {
        home.write("project/.python-version", name);
        run("").exits(127).prints("");
    }
    std::fs::remove_file(home.path("project/.python-version")).unwrap();
    symlink(home.path(".ssh/id"), home.path("project/.python-version")).unwrap();
    run("").exits(0).hides(SECRET).says("does not choose the version");
}

#[test]
fn an_environment_in_a_secret_mount_has_its_label() {
    let home = home();
    make_venv(&home, "project/.venv", ".pyenv/versions/3.9.2", "");
    home.write("project/.python-version", SECRET);
    let run = |more: &str| {
        let script = format!("cd project; seif run -v .:/p:ro:alice {more}");
        with_path(&home, &["project/.venv/bin", PYENV], &script)
    };
    run("python").exits(123).prints("");
    run("--label alice python").prints(".pyenv/versions/3.9.2\n");
    run("sh -c 'echo public'").prints("public\n");
    run("python3").prints(".pyenv/versions/3.10.1\n").hides(SECRET);
    run("--label alice --stdio-label public python3").exits(127).hides(SECRET);
}

/// Runs `script` before and after `change` alters the folder `alice`, and returns what both printed.
#[track_caller]
fn is_blind_to(home: &Scratch, folders: &[&str], script: &str, change: &str) -> String {
    let script = format!("({script}; echo $?) 2>&1");
    let run = || with_path(home, folders, &script).exits(0).text();
    home.folder("alice");
    let before = run();
    home.shell(&format!("set -e; cd alice; {change}")).exits(0);
    assert_eq!(before, run());
    before
}

#[test]
fn a_public_shell_learns_no_names_in_a_secret_environment() {
    let home = home();
    make_venv(&home, "alice/venv", ".pyenv/versions/3.9.2", "");
    home.executable("script", "#!/usr/bin/env -S -u flu sh\necho $PATH\n");
    for (command, name) in [("sh -c 'echo $PATH # cold'", "cold"), ("./script", "flu")] {
        let script = format!("seif run -v alice:/a:ro:alice {command}");
        let change = format!("cp /bin/true venv/bin/{name}");
        let told = is_blind_to(&home, &["alice/venv/bin"], &script, &change);
        assert!(told.contains("--label"), "{told}");
    }
}

#[test]
fn a_public_script_or_environment_learns_nothing_by_naming_a_secret_one() {
    let home = home();
    let alice = home.path("alice");
    home.executable("script", format!("#!/usr/bin/env -S -u {alice}/flu sh\nls {alice}\n"));
    is_blind_to(&home, &[], "seif run -v alice:/a:ro:alice ./script", "cp /bin/true flu");

    install_python(&home, "alice/base");
    make_venv(&home, "venv", "alice/base", "");
    let script = format!("seif run -v alice:/a:ro:alice ls {alice}/base/bin");
    is_blind_to(&home, &["venv/bin"], &script, "touch base/bin/python-flu");

    home.shell("ln -s ../alice/cold venv/share").exits(0);
    let script = format!("seif run -v alice:/a:ro:alice ls {alice}");
    is_blind_to(&home, &["venv/bin"], &script, "touch cold");

    home.executable("project/bin/python3", "#!/bin/sh\necho $PATH\n");
    home.shell("mkdir -p project/lib/python3; ln -s $HOME/alice/cough project/lib/python3/os.py")
        .exits(0);
    let script = "seif run -v alice:/a:ro:alice -v project:/p:rw project/bin/python3";
    is_blind_to(&home, &[], script, "touch cough");
}

#[test]
fn the_first_line_of_a_secret_script_stays_out_of_messages() {
    let home = home();
    home.executable("alice/job", "#!/bin/sh\n");
    home.executable("other/shims/flu", "#!/bin/sh\n");
    for (program, name) in [("alice/job", "python3"), ("/a/job", "flu")] {
        let script =
            format!("PYENV_VERSION=4 seif run -v alice:/a:ro:alice {program} 2>&1 | cut -c-24");
        let change = format!("echo '#!/usr/bin/env {name}' >job");
        is_blind_to(&home, &[PYENV, "other/shims"], &script, &change);
        home.executable("alice/job", "#!/bin/sh\n");
    }
}

#[test]
fn a_secret_folder_has_no_say_in_the_version_or_in_the_hints() {
    let home = home();
    home.write("choice", "3.9.2\n");
    home.executable("wrapper", "#!/bin/sh\npython3 -V\n");
    let script =
        "cd alice; seif run -v .:/a:ro:alice python3; seif run -v .:/a:ro:alice ../wrapper";
    for change in ["ln -s ../choice .python-version", "echo 3.9.2 >.python-version"] {
        assert!(is_blind_to(&home, &[PYENV], script, change).contains("-e PATH"));
        home.shell("rm alice/.python-version").exits(0);
    }
}

mod heavy {
    use seif_tests::{Program, ci_tool};

    use super::*;

    const WHERE: &str = "import ctypes, own, subprocess, sys
print(sys.prefix, ctypes.CDLL(own.library).answer(), flush=True)
subprocess.run(['python3', '-c', 'import sys; print(sys.prefix)'])";

    #[test]
    fn real_virtual_environments_work_with_no_flag() {
        let library = Program::source("answer.c", "int answer(void) { return 42; }");
        let library = library.flags(["-shared", "-fPIC"]).build();
        let uv = format!("{} venv --quiet --offline --python /usr/bin/python3", ci_tool("uv"));
        for make in ["python3 -m venv --without-pip", "python3 -m venv --without-pip --copies", &uv]
        {
            let home = Scratch::new();
            let fill = "cd 'my project'/v/lib/*/site-packages && cp $LIBRARY own.lib && \
                        echo 'library = __file__[:-2] + \"lib\"' >own.py";
            home.shell(&format!("{make} 'my project/v' && {fill}"))
                .env("LIBRARY", &library)
                .exits(0);
            let expected = format!("{0} 42\n{0}\n", home.path("my project/v"));
            for command in [
                "seif run v/bin/python",
                ". v/bin/activate; seif run python3",
                ". v/bin/activate; seif run -v .:rw python3",
                ". v/bin/activate; seif run -v .:/p:rw env python",
            ] {
                let script = format!("cd 'my project'; {command} -c \"$WHERE\"");
                assert_eq!(home.shell(&script).env("WHERE", WHERE).prints(&expected).errors(), "");
            }
        }
    }

    #[test]
    fn a_global_package_of_nvms_runs_on_its_own_node() {
        let home = Scratch::new();
        let prefix = ".nvm/versions/node/v20.1.0";
        let tool = "#!/usr/bin/env node\nconst { execSync } = require('child_process');\n\
                    console.log(require('./data'), `${execSync('node -p process.execPath')}`.trim())";
        home.executable(&format!("{prefix}/lib/node_modules/tool/cli.js"), tool);
        home.write(&format!("{prefix}/lib/node_modules/tool/data.js"), "module.exports = 42");
        let bin = home.folder(&format!("{prefix}/bin"));
        symlink("../lib/node_modules/tool/cli.js", format!("{bin}/tool")).unwrap();
        home.shell(&format!("cp $(command -v node) {bin}")).exits(0);
        let expected = format!("42 {bin}/node\n");
        with_path(&home, &[&format!("{prefix}/bin")], "seif run tool").prints(&expected);
        home.shell(&format!("seif run {bin}/tool")).prints(&expected);
    }
}
