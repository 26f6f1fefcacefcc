//! What each key of a manifest means.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use seif::{Image, Mount};
use toml::de::DeTable;

use super::entry::{Advice, Entry, Mistake, Result, entries};
use super::{Manifest, PipeEntry, TaskEntry};
use crate::options::{self, Bounds, RunOptions, Switch, Variable};
use crate::records::is_dash;
use crate::text::line_at;
use crate::units;

const VERSION: u64 = 1;
/// The most tasks, and the most pipes.
const MAX_TABLES: usize = 4096;
/// The most mounts of all tasks together, and the most endpoints.
const MAX_PLACES: usize = 1 << 16;
/// The most bytes in the name of a task or a pipe.
const MAX_NAME: usize = 256;

const BOUNDS_KEYS: &[&str] =
    &["stdio-label", "stdin-label", "timeout", "cpu-time", "memory", "max-tasks"];
const RUN_KEYS: &[&str] = &[
    "version",
    "task",
    "pipe",
    "scheduler",
    "seed",
    "disk",
    "on-violation",
    "rise",
    "shared-memory",
    "polling",
    "confine",
    "cpus",
    "rewrite-syscalls",
    "report",
    "trace",
];
const TASK_KEYS: &[&str] = &[
    "command",
    "label",
    "clearance",
    "priv",
    "mount",
    "net",
    "env",
    "cwd",
    "image",
    "entrypoint",
    "no-system",
    "stdin",
    "stdout",
    "stderr",
];

struct Reader<'a> {
    /// What relative paths start from.
    folder: &'a Path,
    newlines: Vec<usize>,
}

pub fn manifest(path: &Path, text: &str) -> Result<Manifest> {
    let root = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or_default();
        (offset, Mistake::Syntax(syntax_cause(line).unwrap_or_else(|| error.message().into())))
    })?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let reader = Reader { folder, newlines: text.match_indices('\n').map(|(at, _)| at).collect() };

    // The version decides what the rest means, and tasks refer to pipes.
    let mut top = entries(root.get_ref());
    top.sort_by_key(|entry| (entry.key() != "version", entry.key() == "task"));

    let mut manifest = Manifest { path: path.into(), ..Manifest::default() };
    for entry in top {
        match entry.key() {
            "version" => match entry.parse()? {
                VERSION => {}
                other => return Err((entry.offset(), Mistake::Version(other))),
            },
            "pipe" => {
                let tables =
                    named_tables(entry, "named tables, such as [pipe.counts]")?.into_iter();
                manifest.pipes = tables.map(|pipe| reader.pipe(pipe)).collect::<Result<_>>()?;
            }
            "task" => {
                let tables = named_tables(entry, "named tables, such as [task.count]")?.into_iter();
                let names = manifest.pipes.iter().map(|pipe| &*pipe.name);
                let (pipes, mut counts) = (names.zip(0..).collect(), [0; 2]);
                for table in tables {
                    let task = reader.task(table, &pipes)?;
                    let own =
                        [("mount", task.options.mount.len()), ("endpoint", task.options.net.len())];
                    for (count, (noun, more)) in counts.iter_mut().zip(own) {
                        *count += more;
                        if *count > MAX_PLACES {
                            return Err((
                                table.offset(),
                                Mistake::TooMany(MAX_PLACES, noun.into()),
                            ));
                        }
                    }
                    manifest.tasks.push(task);
                }
            }
            key if BOUNDS_KEYS.contains(&key) => bound(entry, &mut manifest.bounds)?,
            _ => reader.run_key(entry, &mut manifest.run)?,
        }
    }
    let first = manifest.tasks.first().ok_or((0, Mistake::NoTasks))?.label();
    manifest.common_label =
        manifest.tasks.iter().all(|task| task.label() == first).then_some(first);
    Ok(manifest)
}

impl Reader<'_> {
    fn line(&self, entry: Entry) -> usize {
        self.newlines.partition_point(|&at| at < entry.offset()) + 1
    }

    fn run_key(&self, entry: Entry, run: &mut RunOptions) -> Result<()> {
        match entry.key() {
            "scheduler" => run.scheduler = Some(entry.choice()?),
            "seed" => run.seed = Some(entry.parse()?),
            "disk" => run.disk = Some(entry.parse_with(units::size)?),
            "on-violation" => run.on_violation = Some(entry.choice()?),
            "rise" => run.rise = Some(entry.choice()?),
            "shared-memory" => run.shared_memory = Some(entry.choice()?),
            "polling" => run.polling = Some(switch(entry)?),
            "confine" => run.confine = Some(switch(entry)?),
            "rewrite-syscalls" => run.rewrite_syscalls = Some(switch(entry)?),
            "cpus" => run.cpus = Some(entry.parse_with(units::count)?),
            "report" => run.report = Some(self.record(entry)?),
            "trace" => run.trace = Some(self.record(entry)?),
            key if TASK_KEYS.contains(&key) => {
                return Err((entry.offset(), Mistake::TaskKey(key.into())));
            }
            _ => return Err(unknown(entry, &[RUN_KEYS, BOUNDS_KEYS])),
        }
        Ok(())
    }

    fn pipe(&self, table: Entry) -> Result<PipeEntry> {
        let (name, line) = (table.key().into(), self.line(table));
        let mut pipe = PipeEntry { name, line, label: seif::Label::public() };
        for entry in table.table("its place under a named table, such as [pipe.counts]")? {
            match entry.key() {
                "label" => pipe.label = entry.parse()?,
                _ => return Err(unknown(entry, &[&["label"]])),
            }
        }
        Ok(pipe)
    }

    fn task(&self, table: Entry, pipes: &HashMap<&str, usize>) -> Result<TaskEntry> {
        let (name, line) = (table.key().into(), self.line(table));
        let mut task = TaskEntry { name, line, ..TaskEntry::default() };
        let options = &mut task.options;
        for entry in table.table("its place under a named table, such as [task.count]")? {
            task.key_lines.insert(entry.key().into(), self.line(entry));
            match entry.key() {
                "command" => task.command = words(entry)?,
                "label" => options.label = Some(entry.parse()?),
                "clearance" => options.clearance = Some(entry.parse()?),
                "priv" => options.privilege = Some(entry.parse()?),
                "mount" => {
                    options.mount =
                        list(entry, |item| item.parse_with(|it| Mount::parse_in(it, self.folder)))?
                }
                "net" => options.net = list(entry, Entry::parse)?,
                "env" => options.env = environment(entry)?,
                "cwd" => options.cwd = Some(entry.text()?.into()),
                "image" => options.image = Some(entry.parse::<Image>()?.relative_to(self.folder)),
                "entrypoint" => options.entrypoint = Some(entry.text()?.into()),
                "no-system" => options.no_system = entry.flag()?,
                "stdin" => task.pipes[0] = Some(pipe_index(entry, pipes)?),
                "stdout" => task.pipes[1] = Some(pipe_index(entry, pipes)?),
                "stderr" => task.pipes[2] = Some(pipe_index(entry, pipes)?),
                key if BOUNDS_KEYS.contains(&key) => bound(entry, &mut task.bounds)?,
                key if RUN_KEYS.contains(&key) => {
                    return Err((entry.offset(), Mistake::RunKey(key.into())));
                }
                _ => return Err(unknown(entry, &[TASK_KEYS, BOUNDS_KEYS])),
            }
        }
        match (task.command.first_mut(), &options.image) {
            (_, Some(_)) => {}
            (_, None) if options.entrypoint.is_some() => {
                return Err((table.offset(), Mistake::NoImage(task.name)));
            }
            (None, None) => return Err((table.offset(), Mistake::NoCommand(task.name))),
            (Some(program), None) if program.as_encoded_bytes().contains(&b'/') => {
                *program = self.folder.join(&*program).into();
            }
            (Some(_), None) => {}
        }
        Ok(task)
    }

    fn record(&self, entry: Entry) -> Result<PathBuf> {
        let path = PathBuf::from(entry.text()?);
        Ok(if is_dash(&path) { path } else { self.folder.join(path) })
    }
}

fn words(entry: Entry) -> Result<Vec<OsString>> {
    let words = entry.array(r#"a list of words, such as ["wc", "-l"]"#)?.into_iter();
    words.map(|word| word.text().map(OsString::from)).collect()
}

/// What pasting from a web page or a word processor leaves in a line, and is hard to see there.
fn syntax_cause(line: &str) -> Option<String> {
    if line.starts_with("```") {
        return Some("the line is a Markdown fence; delete it".into());
    }
    line.chars().find_map(|c| match c {
        '‘' | '’' | '“' | '”' => {
            Some(format!("the line has the curly quote {c}; use a straight one"))
        }
        _ if !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')) => {
            Some(format!("the line has the special space U+{:04X}; use a plain one", u32::from(c)))
        }
        _ => None,
    })
}

fn named_tables<'a>(entry: Entry<'a>, expected: &'static str) -> Result<Vec<Entry<'a>>> {
    let tables = entry.table(expected)?;
    if let Some(table) = tables.iter().find(|table| table.key().len() > MAX_NAME) {
        return Err((table.offset(), Mistake::LongName(MAX_NAME)));
    }
    match tables.get(MAX_TABLES) {
        Some(extra) => Err((extra.offset(), Mistake::TooMany(MAX_TABLES, entry.key().into()))),
        None => Ok(tables),
    }
}

fn bound(entry: Entry, bounds: &mut Bounds) -> Result<()> {
    match entry.key() {
        "stdio-label" => bounds.stdio_label = Some(entry.parse()?),
        "stdin-label" => bounds.stdin_label = Some(entry.parse()?),
        "timeout" => bounds.timeout = Some(entry.parse_with(units::time)?),
        "cpu-time" => bounds.cpu_time = Some(entry.parse_with(units::time)?),
        "memory" => bounds.memory = Some(entry.parse_with(units::size)?),
        "max-tasks" => bounds.max_tasks = Some(entry.parse_with(units::count)?),
        _ => return Err(unknown(entry, &[BOUNDS_KEYS])),
    }
    Ok(())
}

fn list<'a, T>(entry: Entry<'a>, item: impl Fn(Entry<'a>) -> Result<T>) -> Result<Vec<T>> {
    entry.items().into_iter().map(item).collect()
}

fn switch(entry: Entry) -> Result<Switch> {
    entry.flag().map(|on| if on { Switch::On } else { Switch::Off }).or_else(|_| entry.choice())
}

/// Either `["K=V", "K"]` or `{ K = "V" }`.
fn environment(entry: Entry) -> Result<Vec<Variable>> {
    match entry.table("") {
        Ok(table) => {
            table.iter().map(|pair| Ok((pair.key().into(), Some(pair.text()?.into())))).collect()
        }
        Err(_) => list(entry, |item| item.parse_with(|text| options::variable(text.into()))),
    }
}

fn pipe_index(entry: Entry, pipes: &HashMap<&str, usize>) -> Result<usize> {
    let name = entry.text()?;
    if let Some(&index) = pipes.get(&*name) {
        return Ok(index);
    }
    let mut names: Vec<_> = pipes.keys().collect();
    names.sort_by_key(|&name| pipes[name]);
    let advice = Advice::new(&name, names);
    Err((entry.offset(), Mistake::UnknownPipe { name, advice }))
}

fn unknown(entry: Entry, known: &[&[&str]]) -> (usize, Mistake) {
    // Other tools' names for the same things, which spelling alone would not connect.
    let meant = match entry.key() {
        "cmd" | "args" | "argv" | "program" | "exec" | "run" => "command",
        "volume" | "volumes" => "mount",
        "workdir" | "dir" | "working-directory" => "cwd",
        other => other,
    };
    let advice = Advice::new(meant, known.concat());
    (entry.offset(), Mistake::UnknownKey { key: entry.key().into(), advice })
}
