//! Holds the tables of `docs/syscalls.md` to the dispatch table. With `SEIF_UPDATE_DOCS=1` this
//! rewrites them instead.

use std::{env, fs};

const TABLE: &str = include_str!("../src/syscalls/table.rs");
const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/syscalls.md");
const MARK: &str = "<!-- The rest is generated from guest/runtime/src/syscalls/table.rs. -->\n";

/// The names and notes of the rows of one level, by name.
fn rows(level: &str) -> Vec<(&'static str, &'static str)> {
    let row = |line: &'static str| {
        let rest = line.strip_prefix("    ")?.strip_prefix(level)?.strip_prefix(" __NR_")?;
        Some((rest.split([' ', ';']).next()?, rest.split('"').nth(1).unwrap_or_default()))
    };
    let mut rows: Vec<_> = TABLE.lines().filter_map(row).collect();
    rows.sort_unstable();
    rows
}

/// Names in lines of at most 100 columns.
fn paragraph(names: impl Iterator<Item = &'static str>) -> String {
    let mut lines = vec![String::new()];
    for word in names.map(|name| format!("`{name}`")) {
        match lines.last_mut().filter(|line| line.len() + word.len() < 100) {
            Some(line) if line.is_empty() => *line = word,
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(word),
        }
    }
    lines.join("\n")
}

fn tables() -> String {
    let [supported, partial, absent] = ["supported", "partial", "absent"].map(rows);
    assert_eq!(
        supported.len() + partial.len() + absent.len(),
        TABLE.lines().filter(|line| line.contains("__NR_") && !line.starts_with("//")).count(),
        "each row of the table is on one line"
    );
    let section = |title, rows: &[(&'static str, &str)]| {
        format!("\n## {title} ({})\n\n{}\n", rows.len(), paragraph(rows.iter().map(|row| row.0)))
    };
    let mut text = section("Supported", &supported);
    text += &format!("\n## Partial ({})\n\n| Syscall | Limit |\n|---|---|\n", partial.len());
    for (index, (name, note)) in partial.iter().enumerate() {
        assert!(!note.is_empty(), "the row of {name} says what differs");
        if partial[..index].iter().all(|row| row.1 != *note) {
            let alike = partial.iter().filter(|row| row.1 == *note);
            let names: Vec<_> = alike.map(|row| format!("`{}`", row.0)).collect();
            text += &format!("| {} | {note} |\n", names.join(", "));
        }
    }
    text + &section("Absent", &absent)
}

#[test]
fn the_page_lists_what_the_table_has() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (prose, listed) = page.split_once(MARK).expect("the page marks its generated part");
    if env::var_os("SEIF_UPDATE_DOCS").is_some() {
        return fs::write(PAGE, [prose, MARK, &tables()].concat()).unwrap();
    }
    assert!(
        listed == tables(),
        "run SEIF_UPDATE_DOCS=1 cargo test -p seif-runtime --test syscalls"
    );
}
