//! The cache under several loaders at once, and after one that died.

use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Barrier;
use std::{fs, thread};

use crate::rig::*;

#[test]
fn of_several_loaders_at_once_one_unpacks_and_all_get_the_whole() {
    let (site, start) = (Site::with(&[layer(&["a=1"]), layer(&["b=2"])]), Barrier::new(4));
    let load = || {
        let mut last = None;
        start.wait();
        let loaded = site.load_with("oci:layout", &mut |it| last = Some((it.done, it.total)));
        assert_eq!(fs::read(loaded.unwrap().root.join("b")).unwrap(), b"2");
        last
    };
    let progress =
        thread::scope(|scope| [(); 4].map(|()| scope.spawn(load)).map(|it| it.join().unwrap()));
    assert_eq!(Vec::from_iter(progress.into_iter().flatten()), [(4096, 4096)]);
    assert_eq!(site.cached(), 1);
}

#[test]
fn what_a_dead_loader_left_is_never_used_and_is_removed() {
    let site = Site::new();
    for (next, expected, count) in [("b=2", "a=1 b=2", 1), ("c=3", "a=1 c=3", 2)] {
        // The first time the same image follows, and the second time another.
        site.index([
            site.manifest(&[layer(&["a=1"]), layer(&[&format!("b={}", count + 1)])], "amd64")
        ]);
        let mut die = |progress: seif_image::Progress<'_>| {
            if progress.done == progress.total {
                resume_unwind(Box::new("killed"));
            }
        };
        catch_unwind(AssertUnwindSafe(|| site.load_with("oci:layout", &mut die))).unwrap_err();
        assert_eq!(site.cached(), count);
        site.index([site.manifest(&[layer(&["a=1"]), layer(&[next])], "amd64")]);
        assert_eq!((&*site.load("oci:layout").unwrap(), site.cached()), (expected, count));
    }
}

#[test]
fn a_cache_that_others_can_write_is_refused() {
    let site = Site::with(&[]);
    fs::create_dir(site.path("cache")).unwrap();
    fs::set_permissions(site.path("cache"), fs::Permissions::from_mode(0o777)).unwrap();
    site.refuses("another user");
}
