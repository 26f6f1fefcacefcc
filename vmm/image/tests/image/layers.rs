//! What the entries of layers do to the root, and that they do nothing outside it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tar::EntryType;

use crate::rig::*;

fn site(layers: &[&[&str]]) -> Site {
    Site::with(&layers.iter().map(|entries| layer(entries)).collect::<Vec<_>>())
}

#[test]
fn later_layers_replace_and_remove_what_earlier_ones_have() {
    let lower = &["a/x=1", "a/sub/y=2", "f=3", "l->a"][..];
    for (upper, expected) in [
        (&["a/.wh.x", ".wh.l", ".wh.missing"][..], "a/ a/sub/ a/sub/y=2 f=3"),
        (&[".wh.a", ".wh.l", "f/"], "f/"),
        (&["a=4", "a/.wh.x", "l/"], "a=4 f=3 l/"),
        (&["a/.wh..wh..opq", "a/new"], "a/ a/new f=3 l->a"),
        (&["a/sub/new", "a/.wh..wh..opq"], "a/ a/sub/ a/sub/new f=3 l->a"),
        (&["f=5", ".wh.f", ".wh..wh..opq"], "f=5"),
        (&["l/sub/y=6", "l/.wh.x"], "a/ a/sub/ a/sub/y=6 f=3 l->a"),
        (&[".wh.a", "g=>f", "f=7", "l=>l", "./", "null!"], "f=7 g=3 l->a"),
    ] {
        assert_eq!(site(&[lower, upper]).load("oci:layout").unwrap(), expected, "{upper:?}");
    }
}

#[test]
fn a_symlink_leads_only_to_places_inside_the_image() {
    let site = Site::new();
    let (outside, up) = (site.path("outside").display().to_string(), "../../../../outside");
    for target in [&*outside, up] {
        let (link, file_link) = (format!("l->{target}"), format!("l->{target}/victim"));
        for entries in [
            [&*link, "l/victim=changed"],
            [&link, "l/new/"],
            [&link, "l/.wh.victim"],
            [&link, "l/.wh..wh..opq"],
            [&link, "l/"],
            [&link, ".wh.l"],
            [&file_link, "l=changed"],
            [&file_link, "twin=>l"],
            ["a/b", &format!("{outside}/victim=changed")],
        ] {
            for layers in [vec![layer(&entries)], entries.map(|it| layer(&[it])).to_vec()] {
                site.index([site.manifest(&layers, "amd64")]);
                site.load("oci:layout").unwrap();
            }
        }
    }
    assert_eq!(fs::metadata(site.path("outside/victim")).unwrap().nlink(), 1);
    assert_eq!(
        fs::metadata(&outside).unwrap().mode(),
        fs::metadata(site.path("layout")).unwrap().mode()
    );
}

#[test]
fn an_entry_that_cannot_stay_inside_is_refused() {
    for (entries, words) in [
        (&["../../../../outside/victim=changed"][..], "\"..\""),
        (&["a/../../x"], "\"..\""),
        (&["twin=>../../../../outside/victim"], "\"..\""),
        (&["twin=>/etc/passwd"], "hard link to nothing"),
        (&["l->/etc", "twin=>l/passwd"], "hard link to nothing"),
        (&[".wh..."], "names no file"),
        (&["a/.wh.."], "names no file"),
        (&["a->b", "b->a", "a/x"], "too many symbolic links"),
        (&["f", "f/x"], "not a folder"),
        (&["l->"], "empty"),
    ] {
        site(&[entries]).refuses(words);
    }
}

#[test]
fn files_lose_their_set_id_bits_and_stay_readable() {
    let site = site(&[&["closed/", "closed/closed=1", "tool"], &["closed/later"]]);
    let root = site.load_with("oci:layout", &mut |_| {}).unwrap().root;
    let facts = |name| fs::metadata(root.join(name)).unwrap();
    assert_eq!(
        ["closed", "closed/closed", "tool"].map(|it| facts(it).mode() & 0o7777),
        [0o700, 0o400, 0o755]
    );
    assert_eq!(facts("tool").mtime(), 86_400);
    assert_eq!(fs::metadata(site.path("cache")).unwrap().mode() & 0o777, 0o700);
}

#[test]
fn sizes_have_limits() {
    Site::with(&[header(EntryType::Regular, "big", "", 33 << 30)]).refuses("32 GiB");
    Site::with(&vec![layer(&[]); 257]).refuses("256 layers");
    let named = |name: &[u8]| {
        let start = header(EntryType::GNULongName, "././@LongLink", "", name.len() as u64);
        Site::with(&[[start, padded(name), layer(&["file"])].concat()])
    };
    named(&vec![b'a'; 2 << 20]).refuses("1 MiB");
    named(&[b'a'; 300]).refuses("too long");
    named(&b"a/".repeat(200)).refuses("too deep");
    Site::with(&[[layer(&[]), vec![0; 2 << 20]].concat()]).refuses("1 MiB");
}

#[test]
fn zeros_take_no_room() {
    let zeros = format!("zeros={}", "\0".repeat(4 << 20));
    let root = site(&[&[&zeros]]);
    let file = root.load_with("oci:layout", &mut |_| {}).unwrap().root.join("zeros");
    assert!(fs::read(&file).unwrap() == vec![0; 4 << 20]);
    assert!(fs::metadata(file).unwrap().blocks() * 512 < 1 << 20);
}
