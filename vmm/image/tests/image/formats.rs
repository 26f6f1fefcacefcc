//! Indexes, manifests, archives and digests.

use std::fs;
use std::io::Write;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::{Value, json};

use crate::rig::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn with(mut descriptor: Value, key: &str, value: Value) -> Value {
    descriptor[key] = value;
    descriptor
}

#[test]
fn layers_may_be_compressed_in_several_pieces() {
    let plain = layer(&["a=1", "b=2"]);
    let (first, second) = plain.split_at(700);
    let zstd = |bytes: &[u8]| compress_to_vec(bytes, CompressionLevel::Fastest);
    let skipped = b"\x50\x2a\x4d\x18\x02\0\0\0hi".to_vec();
    for blob in
        [[gzip(first), gzip(second)].concat(), [zstd(first), skipped, zstd(second)].concat()]
    {
        let site = Site::new();
        site.index([site.manifest_of(&[blob], std::slice::from_ref(&plain), "amd64")]);
        assert_eq!(site.load("oci:layout").unwrap(), "a=1 b=2");
    }
}

#[test]
fn a_change_to_any_part_is_noticed() {
    let plain = [layer(&["a=1"])];
    for part in 0..3 {
        for change in [|it: &mut Vec<u8>| it[20] ^= 1, |it: &mut Vec<u8>| it.truncate(30)] {
            let site = Site::new();
            site.index([site.manifest_of(&[gzip(&plain[0])], &plain, "amd64")]);
            let blobs = fs::read_dir(site.path("layout/blobs/sha256")).unwrap();
            let mut paths: Vec<_> = blobs.map(|entry| entry.unwrap().path()).collect();
            paths.sort();
            let mut bytes = fs::read(&paths[part]).unwrap();
            change(&mut bytes);
            fs::write(&paths[part], bytes).unwrap();
            site.refuses("does not match");
        }
    }
    let site = Site::new();
    site.index([site.manifest_of(&[layer(&["a=2"])], &plain, "amd64")]);
    site.refuses("does not match");
    site.index([json!({ "digest": "sha256:../../../outside/victim", "size": 9 })]);
    site.refuses("hexadecimal");
}

#[test]
fn the_build_for_this_machine_is_chosen_or_missed_by_name() {
    let site = Site::new();
    let build = |architecture: &str| {
        let manifest = site.manifest(&[layer(&[architecture])], architecture);
        with(manifest, "platform", json!({ "os": "linux", "architecture": architecture }))
    };
    let nested = |builds: &[Value]| site.blob(json!({ "manifests": builds }).to_string());
    site.index([site.manifest(&[], "arm64")]);
    site.refuses("built for linux/arm64");
    site.index([nested(&[build("arm64"), build("s390x")])]);
    site.refuses("built for linux/arm64 and linux/s390x");
    site.index([nested(&[build("arm64"), build("amd64")])]);
    assert_eq!(site.load("oci:layout").unwrap(), "amd64");
}

#[test]
fn a_tag_chooses_among_several_images() {
    let site = Site::new();
    site.index(["v1", "example.org/app:v2"].map(|tag| {
        let manifest = site.manifest(&[layer(&[&tag[tag.len() - 2..]])], "amd64");
        with(manifest, "annotations", json!({ "org.opencontainers.image.ref.name": tag }))
    }));
    site.refuses("one of example.org/app:v2, v1");
    for (tag, expected) in [("v1", "v1"), ("v2", "v2"), ("app:v2", "v2")] {
        assert_eq!(site.load(&format!("oci:layout:{tag}")).unwrap(), expected);
    }
    assert!(site.load("oci:layout:2").unwrap_err().contains("no tag \"2\""));
}

#[test]
fn an_archive_is_read_again_when_it_changes_and_names_nothing_outside() {
    let site = Site::new();
    let save = |content: &[u8], path: &str| {
        let config = json!({ "rootfs": { "diff_ids": [digest(content)] } });
        let list = json!([{ "Config": "config", "Layers": [path] }]);
        let start = header(tar::EntryType::Regular, "real.tar", "", content.len() as u64);
        let rest = [
            &format!("config={config}"),
            &format!("manifest.json={list}"),
            "a/layer.tar->../real.tar",
        ];
        fs::write(site.path("new"), [start, padded(content), layer(&rest)].concat()).unwrap();
        fs::rename(site.path("new"), site.path("saved")).unwrap();
        site.load("docker-archive:saved")
    };
    assert_eq!(save(&layer(&["one"]), "a/layer.tar").unwrap(), "one");
    assert_eq!(save(&layer(&["two"]), "./real.tar").unwrap(), "two");
    assert!(save(b"untouched", "../outside/victim").unwrap_err().contains("the archive lacks"));

    for (bytes, words) in
        [(layer(&["bin/sh"]), "docker export"), (vec![7; 600], "not a tar archive")]
    {
        fs::write(site.path("other"), bytes).unwrap();
        assert!(site.load("oci-archive:other").unwrap_err().contains(words));
    }
}

#[test]
fn damage_anywhere_in_a_layer_causes_no_panic_and_no_escape() {
    let (site, whole) = (Site::new(), layer(&["d/", "d/f=1", "l->d", "h=>d/f", "l/.wh.f"]));
    let mut refused = 0;
    for at in (0..whole.len() - 1024).filter(|at| at % 512 < 170).step_by(7) {
        let mut damaged = whole.clone();
        damaged[at] = [b'/', b'.', b'7', 0xff][at % 4];
        let start = at / 512 * 512;
        let mut header = tar::Header::from_byte_slice(&damaged[start..start + 512]).clone();
        header.set_cksum();
        damaged[start..start + 512].copy_from_slice(header.as_bytes());
        site.index([site.manifest(&[damaged, b"no layer".into()], "amd64")]);
        refused += usize::from(site.load("oci:layout").is_err());
    }
    assert!(refused > 100 && site.cached() == 0);
}

#[test]
fn a_layout_cannot_stand_for_another_by_links() {
    let site = Site::with(&[layer(&["a=1"])]);
    fs::rename(site.path("layout/blobs"), site.path("other")).unwrap();
    std::os::unix::fs::symlink("../other", site.path("layout/blobs")).unwrap();
    site.refuses("a link out of the layout");
}
