//! Markup that text can enter only by being escaped.

use std::fmt::{self, Display};

#[derive(Default)]
pub struct Html(String);

/// Like `format!` with positional arguments, each of which is escaped unless it is [`Html`].
/// A template that comes through `concat!` cannot capture variables.
macro_rules! html {
    ($template:literal $(, $argument:expr)* $(,)?) => {
        $crate::explain::html::Html::trusted(format!(
            concat!($template) $(, $crate::explain::html::Fragment::markup(&$argument))*
        ))
    };
}
pub(super) use html;

pub trait Fragment {
    fn markup(&self) -> String;
}

impl Html {
    pub fn trusted(markup: String) -> Self {
        Self(markup)
    }

    pub fn into_string(self) -> String {
        self.0
    }
}

impl Fragment for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: Display> Fragment for T {
    fn markup(&self) -> String {
        Escaped(&seif::trace::escape(&self.to_string())).to_string()
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => write!(f, "{c}"),
        })
    }
}
