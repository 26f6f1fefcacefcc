//! `--image`. Hostile images are tested beside the code that unpacks them, in `vmm/image`.

use seif_tests::{Scratch, json};

/// The line of `htpasswd` for the user ann, whose password is "sesame".
const ANN: &str = "ann:$2y$04$QqsQjwnqRROVfM.ppyXl4edl9BnNmJ4Y14dwSahKD./SH.1JpMZ06";

/// A folder with `app.tar`, an image of BusyBox in the form of `docker save` with these settings.
fn saved(settings: seif_tests::Value) -> Scratch {
    let dir = Scratch::new();
    let config = json!({
        "architecture": "amd64", "os": "linux", "config": settings,
        "rootfs": { "type": "layers", "diff_ids": ["sha256:LAYER"] },
    });
    dir.write("parts/config.json", config.to_string());
    dir.write("parts/manifest.json", r#"[{"Config":"config.json","Layers":["layer.tar"]}]"#);
    dir.write("root/usr/etc/passwd", "app:x:5:5::/:/bin/sh");
    dir.shell(
        "set -e; mkdir root/usr/bin; cp /bin/busybox root/usr/bin; ln -s usr/bin /usr/etc root
         for name in cat echo id pwd sh touch; do ln -s /bin/busybox root/usr/bin/$name; done
         tar -cf parts/layer.tar -C root .; cd parts
         sed -i s/LAYER/$(sha256sum <layer.tar | cut -c-64)/ config.json; tar -cf ../app.tar *",
    )
    .exits(0);
    dir
}

const RUN: &str = "seif run --image docker-archive:app.tar";

#[test]
fn an_image_runs_as_its_settings_say_unless_they_are_overridden() {
    let dir = saved(json!({
        "Entrypoint": ["sh", "-c", "echo $A $LANG $PWD $0"], "Cmd": ["default"],
        "Env": ["A=image", "PATH=/bin"], "WorkingDir": "/missing",
    }));
    for (more, expected) in [
        ("", "image C.UTF-8 /missing default\n"),
        ("-e A=own -w /usr given", "own C.UTF-8 /usr given\n"),
        ("--entrypoint pwd", "/missing\n"),
        ("--entrypoint '' echo plain", "plain\n"),
    ] {
        dir.shell(&format!("{RUN} {more}")).prints(expected);
    }
    dir.write("app/app.toml", "[task.a]\nimage = 'docker-archive:../app.tar'");
    dir.shell("seif up app/app.toml").prints("image C.UTF-8 /missing default\n");
}

#[test]
fn an_image_is_a_read_only_root_with_mounts_and_none_of_the_hosts_system() {
    let dir = saved(json!(null));
    dir.executable("tools/tool", "#!/bin/sh\necho mounted\n");
    let script = "tool; id -un; id -u app; cat /etc/hostname; echo >/tmp/x; \
                  test -e /usr/lib || touch /usr/x";
    let output = dir.shell(&format!("{RUN} -v tools/tool:/bin/tool sh -c '{script}'")).exits(1);
    output.prints("mounted\nuser\n5\nseif\n").says("Read-only");
    dir.shell(&format!("{RUN} -v tools:/usr/local/bin tool")).prints("mounted\n");
    dir.shell(&format!("{RUN} -v tools:/data:ro:alice cat /data/tool")).exits(123).prints("");
    dir.shell(&format!("{RUN} python3")).exits(127).says("image's PATH");
    dir.shell(RUN).exits(125).says("give a program");
}

#[test]
fn check_unpacks_nothing() {
    let dir = saved(json!(null));
    dir.write("app.toml", "[task.a]\nimage = 'docker-archive:app.tar'\ncommand = ['echo']");
    dir.shell("seif check app.toml && test ! -e .cache").exits(0);
    dir.shell("rm app.tar; seif check app.toml").exits(1).shows("app.tar");
}

#[test]
fn an_image_keeps_the_label_of_the_mount_that_it_lies_in() {
    let dir = saved(json!({ "Cmd": ["echo", "hunter2"] }));
    dir.shell("mkdir work; cp app.tar work; ln -s ../app.tar work/link").exits(0);
    let run = |more| dir.shell(&format!("seif run {more}"));
    run("-v work:/w:ro:alice --image docker-archive:work/app.tar").exits(125).says("at alice");
    run("-v work:/w:ro:alice --image docker-archive:work/app.tar --label alice")
        .prints("hunter2\n");
    run("-v work:/w:rw --image docker-archive:work/link").exits(125).says("symbolic link");
}

#[test]
fn no_task_changes_the_cache() {
    let dir = saved(json!(null));
    let script = "cd /h/.cache/seif; touch images/x || touch names/x || echo kept";
    for run in [RUN, "seif run"] {
        dir.shell(&format!("{run} -v .:/h:rw sh -c '{script}'")).prints("kept\n");
    }
    dir.shell("seif run -v .:/h:rw mv /h/.cache /h/moved").exits(1).says("busy");
}

#[test]
fn no_task_makes_the_cache_before_seif_does() {
    let dir = Scratch::new();
    dir.folder("has-flu");
    let run = "seif run --label alice --stdio-label public -v .:/h:rw:alice";
    let plant = "mkdir -p /h/.cache; ln -sT ../has-flu /h/.cache/seif";
    dir.shell(&format!("{run} sh -c '{plant}'")).exits(123);
    dir.shell(&format!("{run} true")).exits(123).hides("has-flu");
    dir.shell("test ! -L .cache/seif").exits(0);
}

#[test]
fn a_link_on_the_way_to_the_cache_stays_and_stops_no_run() {
    let dir = Scratch::new();
    dir.shell("mkdir -p big/seif; ln -s big .cache").exits(0);
    let script = "cd /h; rm .cache || touch .cache/seif/x || echo kept";
    dir.shell(&format!("seif run -v .:/h:rw sh -c '{script}'")).prints("kept\n");
}

#[test]
fn a_secret_image_shows_neither_in_the_cache_nor_in_an_error() {
    let dir = saved(json!({ "Cmd": ["hunter2"] }));
    let run =
        "seif run -v app.tar:/h/app.tar:ro:alice --image docker-archive:app.tar --label alice";
    dir.shell(&format!("{run} --stdio-label public")).exits(125).hides("hunter2");
    dir.shell(&format!("{run} -v .:/h echo")).exits(125).says("XDG_CACHE_HOME");
    dir.shell("test ! -e .cache/seif/images").exits(0);
}

mod heavy {
    use std::fs;

    use seif_tests::{Running, ci_tool, host};

    use super::*;

    const CONTAINERFILE: &str = r#"FROM scratch
COPY busybox /bin/busybox
RUN ["/bin/busybox", "--install", "-s", "/bin"]
RUN mkdir -p /app/old && touch /app/old/a /app/gone && echo one >/app/kept && ln /app/kept /app/twin
RUN rm -r /app/old /app/gone && mkdir /app/old && touch /app/old/b
ENV GREETING=hello
WORKDIR /app
CMD echo $GREETING * old/*; cat twin
"#;
    const PRINTED: &str = "hello kept old twin old/b\none\n";
    const PODMAN: &str = "podman --root $PWD/store --runroot $PWD/run --tmpdir $PWD/tmp \
                          --storage-driver vfs --events-backend none --cgroup-manager cgroupfs";

    /// A folder in which podman has built the image `app`.
    fn built() -> Scratch {
        let dir = Scratch::new();
        dir.write("context/Containerfile", CONTAINERFILE);
        let build = "build --quiet --layers --isolation chroot --network host --tag app context";
        dir.shell(&format!("cp /bin/busybox context && {PODMAN} {build}")).exits(0);
        dir
    }

    /// Starts a registry on loopback, and returns its address.
    fn registry(dir: &Scratch, http: &str, more: &str) -> (Running, String) {
        let storage =
            format!("storage: {{filesystem: {{rootdirectory: {}}}}}", dir.path("registry"));
        let config =
            format!("version: 0.1\n{storage}\nhttp: {{addr: '127.0.0.1:0', {http}}}\n{more}");
        // The rest of its log must go somewhere, or it would stop at a full pipe.
        let serve = r#""$0" serve "$1" 2>&1 | { grep -m1 'listening on'; cat >/dev/null; }"#;
        let config = dir.write("registry.yml", config);
        let mut server = host(["sh", "-c", serve, &ci_tool("docker-registry"), &config]).spawn();
        let log = server.wait_for("\n");
        let address = log.split("listening on ").nth(1).unwrap().split(['"', ',']).next().unwrap();
        (server, address.to_owned())
    }

    #[test]
    fn every_form_that_podman_writes_runs() {
        let dir = built();
        dir.shell(&format!(
            "set -e; {PODMAN} save -q --format oci-dir -o layout app
             {PODMAN} save -q --format oci-archive -o oci.tar app
             {PODMAN} save -q -o docker.tar app; gzip -k docker.tar
             {PODMAN} push -q --compression-format zstd app oci:zstd:v1
             {PODMAN} push -q --compression-format zstd:chunked app oci:chunked"
        ))
        .exits(0);
        for image in [
            "oci:layout",
            "oci:layout:app",
            "oci:zstd:v1",
            "oci:chunked",
            "oci-archive:oci.tar",
            "docker-archive:docker.tar",
            "docker-archive:docker.tar.gz:localhost/app:latest",
        ] {
            let output =
                dir.shell(&format!("rm -rf .cache; seif run --image {image}")).prints(PRINTED);
            assert_eq!(output.errors(), "");
        }
        let foreign = "import -q --arch arm64 oci.tar foreign";
        dir.shell(&format!("{PODMAN} {foreign} && {PODMAN} save -q -o arm.tar foreign")).exits(0);
        let output = dir.shell("seif run --image docker-archive:arm.tar true").exits(125);
        assert_eq!(output.says("linux/arm64").errors().lines().count(), 1);
    }

    #[test]
    fn a_name_is_pulled_once_with_dockers_credentials() {
        let dir = built();
        let auth =
            format!("auth: {{htpasswd: {{realm: test, path: {}}}}}", dir.write("users", ANN));
        let (server, address) = registry(&dir, "", &auth);
        let push = format!("{PODMAN} push -q --tls-verify=false --creds ann:sesame");
        dir.shell(&format!("{push} --format v2s2 --digestfile digest app {address}/team/app:v1"))
            .exits(0);
        let run =
            |version: &str| dir.shell(&format!("seif run --image {address}/team/app{version}"));
        run(":v1").exits(125).says("docker login");

        let login = json!({ "auths": { &address: { "auth": "YW5uOnNlc2FtZQ==" } } });
        dir.write(".docker/config.json", login.to_string());
        run(":v2").exits(125).says("does not have it");
        run(":v1").prints(PRINTED);

        dir.write(".docker/config.json", r#"{"credsStore": "test"}"#);
        let helper = "#!/bin/sh\necho '{\"Username\": \"ann\", \"Secret\": \"sesame\"}'";
        dir.executable("bin/docker-credential-test", helper);
        let path = format!("{}:/usr/bin", dir.path("bin"));
        let pinned = format!("@{}", dir.read("digest"));
        run(&format!("{pinned} -v bin:/b:rw")).env("PATH", &path).exits(125).says("denies access");
        run(&pinned).env("PATH", &path).prints(PRINTED);

        fs::write(dir.path("context/Containerfile"), "FROM app\nENV GREETING=newer").unwrap();
        dir.shell(&format!("{PODMAN} build -q --isolation chroot -t {address}/team/app:v1 context && {push} {address}/team/app:v1")).exits(0);
        run(":v1").prints(PRINTED);
        dir.shell(&format!("seif pull {address}/team/app:v1")).env("PATH", &path).exits(0);
        drop(server);
        run(":v1").prints(PRINTED.replace("hello", "newer"));
        run(":v3").exits(125).says("cannot pull from");
    }

    #[test]
    fn a_registrys_certificate_is_checked_and_a_terminal_shows_progress() {
        let dir = built();
        dir.shell(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=test \
             -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert",
        )
        .exits(0);
        let tls = format!("tls: {{certificate: {}, key: {}}}", dir.path("cert"), dir.path("key"));
        let (_server, address) = registry(&dir, &tls, "");
        dir.shell(&format!("{PODMAN} push -q --tls-verify=false app {address}/app")).exits(0);
        let pull = format!("script -qec \"$SEIF pull {address}/app\" /dev/null");
        dir.shell(&pull).exits(125).shows("certificate");
        dir.shell(&pull).env("SSL_CERT_FILE", "cert").exits(0).shows("---] 0 of 2 MB");
        dir.shell(&format!("seif run --image {address}/app")).prints(PRINTED);
    }
}
