//! Descriptors and files.
//!
//! A descriptor names a [`Description`], which holds some kind of [`File`]. Files on mounts are the
//! host's ([`HostFile`]); `/proc`, `/sys` and `/dev` are made up in [`tree`].

pub mod attributes;
mod buffer;
mod context;
pub mod control;
pub mod copy;
mod file;
mod hosted;
mod inherit;
pub mod lock;
mod mapped;
pub mod names;
pub mod open;
mod place;
pub mod status;
mod terminal;
pub mod transfer;
mod tree;

pub use buffer::{Source, Target};
pub use context::{Context, get, get_any, install, install_pair, table_size};
pub use file::{Description, File, How, Readiness, device, made_up_stat};
pub use hosted::HostFile;
pub use inherit::{Cloning, Export, Tag, after_clone, before_clone};
pub use mapped::{Executable, Mappable};
pub use place::only;
pub use tree::{find_static, pty_stat};
