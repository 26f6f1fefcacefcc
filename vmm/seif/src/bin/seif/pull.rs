//! `seif pull`, and the progress bar of an image that is being unpacked.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use clap::Args;
use seif::{Image, ImageProgress};

use crate::error::Error;
use crate::text;

const WIDTH: u64 = 20;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Pull {
    /// As for `seif run --image`
    #[arg(value_name = "REF")]
    image: Image,
}

impl Pull {
    pub fn execute(self) -> Result<u8, Error> {
        let mut bar = Bar::default();
        seif::pull(&self.image, |progress| bar.show(progress))?;
        drop(bar);
        text::print_lines(&[format!("{} is in the cache", self.image)]).map(|()| 0)
    }
}

/// One line on stderr, if that is a terminal. Dropping it clears the line.
#[derive(Default)]
pub struct Bar {
    drawn: Option<Instant>,
}

impl Bar {
    pub fn show(&mut self, ImageProgress { image, done, total, .. }: ImageProgress<'_>) {
        if self.drawn.is_some_and(|last| last.elapsed() < PAUSE) || !io::stderr().is_terminal() {
            return;
        }
        self.drawn = Some(Instant::now());
        let full = done * WIDTH / total.max(1);
        let bar: String = (0..WIDTH).map(|at| if at < full { '#' } else { '-' }).collect();
        let name = seif::trace::escape(&text::clipped(image, 28));
        draw(&format!(
            "seif: {name} [{bar}] {} of {} MB",
            done / 1_000_000,
            total.div_ceil(1_000_000)
        ));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.drawn.inspect(|_| draw(""));
    }
}

fn draw(line: &str) {
    // The bar is a courtesy, and no reason to fail.
    let _ = io::stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
}
