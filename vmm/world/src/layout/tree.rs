//! The fixed part of the name space: mount points, the folders above them, and files in memory.
//! It comes from the configuration alone, so every task may know all of it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

/// An index into the [`Tree`].
pub(crate) type NodeId = usize;

pub(crate) const ROOT: NodeId = 0;

#[derive(Debug)]
pub(crate) struct Node {
    pub parent: NodeId,
    pub path: PathBuf,
    /// These hide entries of the same name in what backs the node.
    pub children: BTreeMap<Vec<u8>, NodeId>,
    pub backing: Backing,
    /// It is there only as the way to its children, and takes its backing from its parent.
    pub is_implied: bool,
}

/// What is at a node.
#[derive(Clone, Debug)]
pub(crate) enum Backing {
    /// A folder with nothing but its children.
    Folder,
    File(Arc<Cow<'static, [u8]>>),
    Symlink(Vec<u8>),
    /// The root of a volume, or a folder in it that leads to another mount point.
    Host {
        volume: usize,
        below: Names,
        /// If given, the only entries that show; see [`matches`].
        only: Option<&'static [&'static str]>,
        /// A volume of the same host folder, in which all other entries are looked for.
        others: Option<usize>,
    },
    /// A folder of the task's `/tmp`, whose inode number is the node's id.
    Tmp,
    /// `/proc` or `/dev`.
    Runtime,
}

/// The names on a way down, each followed by a slash.
#[derive(Clone, Debug, Default)]
pub(crate) struct Names(Vec<u8>);

impl Names {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> IntoIterator for &'a Names {
    type Item = &'a [u8];
    type IntoIter = std::iter::Take<std::slice::Split<'a, u8, fn(&u8) -> bool>>;

    fn into_iter(self) -> Self::IntoIter {
        let is_slash: fn(&u8) -> bool = |&byte| byte == b'/';
        self.0.split(is_slash).take(self.0.iter().copied().filter(is_slash).count())
    }
}

impl Backing {
    pub fn volume(volume: usize) -> Self {
        Self::Host { volume, below: Names::default(), only: None, others: None }
    }

    pub fn file(bytes: impl Into<Cow<'static, [u8]>>) -> Self {
        Self::File(Arc::new(bytes.into()))
    }

    /// What backs a folder inside this one.
    fn inner(&self, name: &[u8]) -> Self {
        match self {
            Self::Host { volume, below, only, others } => {
                let volume = if matches(*only, name) { Some(*volume) } else { *others };
                let below = Names([&below.0, name, b"/"].concat());
                volume.map_or(Self::Folder, |volume| Self::Host {
                    volume,
                    below,
                    only: None,
                    others: None,
                })
            }
            Self::Tmp => Self::Tmp,
            _ => Self::Folder,
        }
    }
}

/// Whether `name` is one of `patterns`, each a name or a prefix and `*`. `None` admits any name.
pub(crate) fn matches(patterns: Option<&[&str]>, name: &[u8]) -> bool {
    let fits = |pattern: &&str| match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix.as_bytes()),
        None => name == pattern.as_bytes(),
    };
    patterns.is_none_or(|patterns| patterns.iter().any(fits))
}

#[derive(Debug)]
pub(crate) struct Tree(Vec<Node>);

impl Tree {
    pub fn new() -> Self {
        let (path, children) = ("/".into(), BTreeMap::new());
        Self(vec![Node {
            parent: ROOT,
            path,
            children,
            backing: Backing::Folder,
            is_implied: false,
        }])
    }

    /// The nodes that can be reached, each after its parent.
    pub fn nodes(&self) -> Vec<NodeId> {
        let mut found = vec![ROOT];
        let mut next = 0;
        while let Some(&id) = found.get(next) {
            found.extend(self[id].children.values());
            next += 1;
        }
        found
    }

    pub fn child(&self, id: NodeId, name: &[u8]) -> Option<NodeId> {
        self[id].children.get(name).copied()
    }

    /// The last node on the way to `path`, and the names that remain.
    pub fn nearest<'a>(&self, path: &'a Path) -> (NodeId, Vec<&'a [u8]>) {
        let mut names = names(path).peekable();
        let mut at = ROOT;
        while let Some(next) = names.peek().and_then(|name| self.child(at, name)) {
            at = next;
            names.next();
        }
        (at, names.collect())
    }

    /// `path` with the tree's own symlinks before its last name resolved.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let mut path = path.to_owned();
        for _ in 0..8 {
            let (at, rest) = self.nearest(&path);
            let (Backing::Symlink(target), false) = (&self[at].backing, rest.is_empty()) else {
                break;
            };
            let mut next = self[self[at].parent].path.clone();
            for part in Path::new(OsStr::from_bytes(target)).components() {
                if part == Component::ParentDir {
                    next.pop();
                } else {
                    next.push(part);
                }
            }
            next.extend(rest.into_iter().map(OsStr::from_bytes));
            path = next;
        }
        path
    }

    /// Puts `backing` at `path`. What was there and below it goes, except below the root.
    pub fn put(&mut self, path: impl AsRef<Path>, backing: Backing) {
        let at = self.make(path.as_ref());
        if at != ROOT {
            self.0[at].children.clear();
        }
        (self.0[at].backing, self.0[at].is_implied) = (backing, false);
    }

    /// Puts a folder at `path`, beneath all that has been put below there.
    pub fn underlay(&mut self, path: &Path, backing: Backing) {
        let at = self.make(path);
        (self.0[at].backing, self.0[at].is_implied) = (backing, false);
        let mut pending = vec![at];
        while let Some(parent) = pending.pop() {
            for (name, child) in self[parent].children.clone() {
                if self[child].is_implied {
                    self.0[child].backing = self[parent].backing.inner(&name);
                    pending.push(child);
                }
            }
        }
    }

    /// The node at `path`, which is made if need be.
    pub fn make(&mut self, path: &Path) -> NodeId {
        names(path)
            .fold(ROOT, |at, name| self.child(at, name).unwrap_or_else(|| self.add(at, name)))
    }

    fn add(&mut self, parent: NodeId, name: &[u8]) -> NodeId {
        let id = self.0.len();
        let path = self[parent].path.join(OsStr::from_bytes(name));
        let backing = self[parent].backing.inner(name);
        self.0.push(Node { parent, path, children: BTreeMap::new(), backing, is_implied: true });
        self.0[parent].children.insert(name.to_vec(), id);
        id
    }

    /// One more than the highest id.
    pub fn end(&self) -> NodeId {
        self.0.len()
    }
}

impl std::ops::Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.0[id]
    }
}

fn names(path: &Path) -> impl Iterator<Item = &[u8]> {
    path.components().filter_map(|part| match part {
        Component::Normal(name) => Some(name.as_bytes()),
        _ => None,
    })
}
