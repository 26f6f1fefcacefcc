//! A story as one web page, with no script and nothing to fetch.

use std::collections::BTreeMap;

use super::chart;
use super::html::{Html, html};
use super::story::{Kind, Moment, Story, Task};
use super::words::{self, Allowance, Told};

/// The most rows in one table.
const MAX_ROWS: usize = 1000;

pub fn render(story: &Story, title: &str) -> String {
    let gaps: Html =
        words::gaps(story).iter().map(|gaps| html!("<p class=note>{}</p>", gaps)).collect();
    let page = html!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{0} · Seif trace</title>
<style>{1}</style>
<h1>{0}</h1>
<p>{2}. This page is as secret as everything in the run.</p>
{3}
<h2>Labels over time</h2>
{4}
{5}{6}{7}{8}{9}</html>
"#,
        title,
        Html::trusted(include_str!("page.css").into()),
        words::summary(story),
        gaps,
        chart::render(story),
        moments(story, Kind::Denial, "Denials"),
        moments(story, Kind::Privilege, "Declassifications and endorsements"),
        moments(story, Kind::Rise, "Rises"),
        messages(story),
        tasks(story),
    );
    page.into_string()
}

fn table(heading: &str, columns: &[&str], rows: impl ExactSizeIterator<Item = Html>) -> Html {
    let note = match rows.len() {
        0 => return html!("<h2>{}</h2>\n<p class=none>None.</p>\n", heading),
        1..=MAX_ROWS => Html::default(),
        all => html!("<p class=note>These are the first {} of {}.</p>", MAX_ROWS, all),
    };
    let columns: Html = columns.iter().map(|column| html!("<th>{}", column)).collect();
    let rows: Html = rows.take(MAX_ROWS).map(|row| html!("<tr>{}\n", row)).collect();
    html!("<h2>{}</h2>{}\n<table><tr>{}\n{}</table>\n", heading, note, columns, rows)
}

fn link(task: &Task) -> Html {
    html!(r##"<td class=task><a href="#t{}">{}</a>"##, task.id, task.title())
}

fn moments(story: &Story, kind: Kind, heading: &str) -> Html {
    let all = story.tasks.iter().flat_map(|task| task.moments.iter().map(move |it| (task, it)));
    let mut all: Vec<(&Task, &Moment)> = all.filter(|(_, moment)| moment.kind() == kind).collect();
    all.sort_by_key(|(_, moment)| moment.time_us);
    let allowance = Allowance::default();
    let rows = all.into_iter().map(|(task, moment)| {
        let Told { headline, details, chain } = words::tell(story, task, moment, &allowance);
        html!(
            "<td class=number>{}{}<td>{}{}<ul>{}</ul>",
            words::time(moment.time_us),
            link(task),
            headline,
            details.iter().map(|line| html!("<p>{}</p>", line)).collect::<Html>(),
            chain.iter().map(|line| html!("<li>{}", line)).collect::<Html>(),
        )
    });
    table(heading, &["Time", "Task", "What"], rows)
}

/// One row for each sender, receiver and label.
fn messages(story: &Story) -> Html {
    let mut totals = BTreeMap::<_, (usize, u64, usize)>::new();
    for message in &story.messages {
        let (count, bytes, lost) =
            totals.entry((message.from, message.to, &message.label)).or_default();
        *count += 1;
        *bytes = bytes.saturating_add(message.bytes);
        *lost += usize::from(!message.queued);
    }
    let rows = totals.into_iter().map(|((from, to, label), (count, bytes, lost))| {
        let unknown = || html!("<td>no task has the id {}", to);
        html!(
            "{}{}<td>{}<td class=number>{}<td class=number>{}<td class=number>{}",
            link(&story.tasks[from]),
            story.find(to).map_or_else(unknown, |to| link(&story.tasks[to])),
            label,
            count,
            bytes,
            lost,
        )
    });
    table("Messages", &["From", "To", "Label", "Count", "Bytes", "Not queued"], rows)
}

fn tasks(story: &Story) -> Html {
    let rows = story.tasks.iter().map(|task| {
        let (title, start) = (task.title(), words::start(story, task));
        html!(r#"<td class=task id="t{}">{}<td>{}<td>{}"#, task.id, title, start, words::end(task))
    });
    table("Tasks", &["Task", "Start", "End"], rows)
}
