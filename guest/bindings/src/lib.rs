//! The C header and the Python and JavaScript modules that tasks use, as text.
//!
//! The host shows [`FILES`] to every task under `/seif`, and writes them out on request.

/// `seif.h`, for C and C++.
pub const HEADER: &str = include_str!("../include/seif.h");
/// `seif.py`.
pub const PYTHON: &str = include_str!("../python/seif.py");
/// `seif.js`.
pub const NODE: &str = include_str!("../node/seif.js");
/// `seif.d.ts`, the types of `seif.js`.
pub const NODE_TYPES: &str = include_str!("../node/seif.d.ts");
/// The `package.json` that makes a package of `seif.js`, which `import` needs.
pub const NODE_PACKAGE: &str = include_str!("../node/package.json");

/// Every file, as its relative path and its text.
pub const FILES: &[(&str, &str)] = &[
    ("include/seif.h", HEADER),
    ("python/seif.py", PYTHON),
    ("node/seif.js", NODE),
    ("node/seif.d.ts", NODE_TYPES),
    ("node/package.json", NODE_PACKAGE),
];
