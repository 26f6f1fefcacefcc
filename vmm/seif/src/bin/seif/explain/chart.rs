//! The picture on the page: a lane for each task, coloured by its label.
//!
//! Events come in bursts, so they are spaced evenly in their order, and the axis gives their times.

use std::collections::{BTreeSet, HashMap};

use seif::Label;

use super::html::{Html, html};
use super::story::{Kind, Message, Moment, Story, Task};
use super::words;

const MAX_LANES: usize = 60;
/// The most moments drawn in one lane.
const MAX_MOMENTS: usize = 100;
const MAX_ARROWS: usize = 200;
/// How many `.cN` classes the style sheet has, besides `.c0` for what is not secret.
const COLOURS: usize = 8;

const LEFT: usize = 200;
const WIDTH: usize = 860;
const TOP: usize = 28;
const LANE: usize = 44;
const BAR: usize = 22;
/// About the width of a character.
const CHARACTER: usize = 7;
const TICKS: usize = 8;

struct Chart<'a> {
    story: &'a Story,
    /// The tasks that are drawn, in the order of their lanes.
    lanes: Vec<usize>,
    /// Every time that is drawn, sorted.
    times: Vec<u64>,
    /// The labels in the order they were first drawn.
    legend: Vec<&'a Label>,
    colours: HashMap<&'a Label, usize>,
}

pub fn render(story: &Story) -> Html {
    let mut lanes: Vec<_> = (0..story.tasks.len()).collect();
    lanes.sort_by_key(|&task| !words::is_eventful(&story.tasks[task]));
    lanes.truncate(MAX_LANES);
    lanes.sort_unstable();
    let mut chart =
        Chart { story, lanes, times: Vec::new(), legend: Vec::new(), colours: HashMap::new() };

    let arrows = story.messages.iter().filter_map(|message| {
        Some((message, chart.lane_of(message.from)?, chart.lane_of(story.find(message.to)?)?))
    });
    let arrows: Vec<_> = arrows.take(MAX_ARROWS).collect();
    let mut times = BTreeSet::from([story.duration_us]);
    times.extend(arrows.iter().map(|(message, ..)| message.time_us));
    for task in chart.tasks() {
        times.extend([task.start_us].into_iter().chain(task.end.as_ref().map(|end| end.time_us)));
        times.extend(drawn(task).iter().map(|moment| moment.time_us));
    }
    chart.times = times.into_iter().collect();

    let tasks: Vec<_> = chart.tasks().collect();
    let is_whole = tasks.len() == story.tasks.len()
        && story.messages.len() <= MAX_ARROWS
        && tasks.iter().all(|task| task.moments.len() <= MAX_MOMENTS);
    let bars: Html = tasks.iter().enumerate().map(|(lane, task)| chart.lane(lane, task)).collect();
    let marks = tasks
        .iter()
        .enumerate()
        .flat_map(|(lane, &task)| drawn(task).iter().map(move |moment| (lane, moment)));
    html!(
        r#"{}<svg viewBox="0 0 {} {}" role="img" aria-label="Each task's label over time">{}{}{}{}</svg>
<p class=legend>{}</p>
<p class=legend><b class=rise>▲</b> rise <b class=denial>✕</b> denial <b class=privilege>◆</b> use of privilege <b>↓</b> message <b>┆</b> parent. Events are spaced evenly, in order. Point at one to read it.</p>"#,
        if is_whole {
            Html::default()
        } else {
            html!("<p class=note>The picture shows only part of this run.</p>")
        },
        LEFT + WIDTH + 40,
        y(tasks.len()),
        chart.axis(),
        bars,
        arrows.iter().map(|&(message, from, to)| chart.arrow(message, from, to)).collect::<Html>(),
        marks.map(|(lane, moment)| chart.mark(lane, moment)).collect::<Html>(),
        chart
            .legend
            .iter()
            .map(|it| html!("<span class=c{}>{}</span> ", chart.colours[it], it))
            .collect::<Html>(),
    )
}

fn drawn(task: &Task) -> &[Moment] {
    &task.moments[..task.moments.len().min(MAX_MOMENTS)]
}

/// The top of a lane's bar.
fn y(lane: usize) -> usize {
    TOP + lane * LANE + (LANE - BAR)
}

/// As much of a text as fits in a width.
fn fitted(text: &str, width: usize) -> String {
    let text = seif::trace::escape(text);
    let weight = |c: char| if c.is_ascii() { CHARACTER } else { 2 * CHARACTER };
    if text.chars().map(weight).sum::<usize>() <= width {
        return text;
    }
    let mut used = CHARACTER;
    let kept = text.chars().take_while(|&c| {
        used += weight(c);
        used <= width
    });
    let kept: String = kept.collect();
    if kept.is_empty() { kept } else { kept + "…" }
}

impl<'a> Chart<'a> {
    fn tasks(&self) -> impl Iterator<Item = &'a Task> {
        self.lanes.iter().map(|&task| &self.story.tasks[task])
    }

    fn lane_of(&self, task: usize) -> Option<usize> {
        self.lanes.binary_search(&task).ok()
    }

    fn x(&self, time_us: u64) -> usize {
        LEFT + WIDTH * self.times.partition_point(|&it| it < time_us)
            / (self.times.len() - 1).max(1)
    }

    fn colour(&mut self, label: &'a Label) -> usize {
        let secret = self.colours.values().filter(|&&colour| colour > 0).count();
        *self.colours.entry(label).or_insert_with(|| {
            self.legend.push(label);
            if label.secrecy().is_true() { 0 } else { secret % COLOURS + 1 }
        })
    }

    fn axis(&self) -> Html {
        let ticks = self.times.iter().step_by(self.times.len().div_ceil(TICKS)).map(|&time| {
            html!(
                r#"<path class=grid d="M{0} {1}V{2}"/><text class=tick x={0} y={3}>{4}</text>"#,
                self.x(time),
                TOP - 4,
                y(self.lanes.len()) - BAR / 2,
                TOP - 10,
                words::time(time),
            )
        });
        ticks.collect()
    }

    fn lane(&mut self, lane: usize, task: &'a Task) -> Html {
        let story = self.story;
        let rises = drawn(task).iter().filter(|moment| moment.kind() == Kind::Rise);
        let mut spans = vec![(task.start_us, &task.label)];
        spans.extend(rises.map(|rise| (rise.time_us, &story.steps[rise.step].label)));
        // What follows the last moment that is drawn may be at another label.
        let cut = task.moments.get(MAX_MOMENTS).map(|moment| moment.time_us);
        let last = cut.or(task.end.as_ref().map(|end| end.time_us)).unwrap_or(story.duration_us);
        let ends = spans.iter().skip(1).map(|span| span.0).chain([last]);

        let title = task.title();
        let mut parts = vec![html!(
            r##"<a href="#t{}"><text class=name x={} y={}><title>{}</title>{}</text></a>"##,
            task.id,
            LEFT - 12,
            y(lane) + 15,
            title,
            fitted(&title, LEFT - 20),
        )];
        if let Some(parent) = task.parent.and_then(|parent| self.lane_of(parent)) {
            let x = self.x(task.start_us);
            parts.push(html!(r#"<path class=birth d="M{} {}V{}"/>"#, x, y(parent) + BAR, y(lane)));
        }
        for (&(start, label), end) in spans.iter().zip(ends) {
            let (x, width) = (self.x(start), self.x(end).saturating_sub(self.x(start)).max(2));
            parts.push(html!(
                "<g><title>{}</title><rect class=c{} x={} y={} width={} height={} /><text x={} y={}>{}</text></g>\n",
                label,
                self.colour(label),
                x,
                y(lane),
                width,
                BAR,
                x + 6,
                y(lane) + 15,
                fitted(&label.to_string(), width.saturating_sub(8)),
            ));
        }
        parts.into_iter().collect()
    }

    fn mark(&self, lane: usize, moment: &Moment) -> Html {
        let (class, shape) = match moment.kind() {
            Kind::Rise => ("rise", "m0 -6l6 11h-12z"),
            Kind::Denial => ("denial", "m-5 -5l10 10m0 -10l-10 10"),
            Kind::Privilege => ("privilege", "m0 -6l6 6l-6 6l-6 -6z"),
        };
        let (x, headline) = (self.x(moment.time_us), words::headline(self.story, moment));
        html!(
            "<path class={} d=\"M{} {}{}\"><title>{}</title></path>\n",
            class,
            x,
            y(lane) - 7,
            shape,
            headline
        )
    }

    fn arrow(&self, message: &Message, from: usize, to: usize) -> Html {
        let (start, end, head) = match from < to {
            true => (y(from) + BAR, y(to), "m-4 -7l4 7l4 -7"),
            false => (y(from), y(to) + BAR, "m-4 7l4 -7l4 7"),
        };
        html!(
            "<path class=message d=\"M{} {}V{}{}\"><title>{} bytes at {}</title></path>\n",
            self.x(message.time_us),
            start,
            end,
            head,
            message.bytes,
            message.label,
        )
    }
}
