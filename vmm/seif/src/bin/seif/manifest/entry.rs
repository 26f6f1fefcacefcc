//! One `key = value` of a manifest, read as the type its key calls for.

use std::str::FromStr;

use clap::ValueEnum;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use crate::text::brief;

/// A mistake, and the offset in the file where it is.
pub type Result<T> = std::result::Result<T, (usize, Mistake)>;

#[derive(Debug, thiserror::Error)]
pub enum Mistake {
    #[error("this is not valid TOML: {0}")]
    Syntax(String),
    #[error("unknown key `{key}`; {advice}")]
    UnknownKey { key: String, advice: Advice },
    #[error("`{0}` belongs to one task; move it under a [task.NAME] table")]
    TaskKey(String),
    #[error("`{0}` belongs to the whole run; move it above the first table")]
    RunKey(String),
    #[error("`{key}` takes {expected}")]
    Type { key: String, expected: &'static str },
    #[error("bad `{key}`: {cause}")]
    Value { key: String, cause: Box<dyn std::error::Error> },
    #[error("`{key}` cannot be `{value}`; {advice}")]
    Choice { key: String, value: String, advice: Advice },
    #[error("there is no [pipe.{name}]; {advice}")]
    UnknownPipe { name: String, advice: Advice },
    #[error("task `{0}` has no program; add a line such as command = [\"cat\"]")]
    NoCommand(String),
    #[error("task `{0}` has an `entrypoint` and no `image`; put its program in `command`")]
    NoImage(String),
    #[error("there are no tasks; add a [task.NAME] table with a `command`")]
    NoTasks,
    #[error("a manifest holds at most {0} {1}s")]
    TooMany(usize, String),
    #[error("the name of a task or a pipe has at most {0} bytes")]
    LongName(usize),
    #[error("this seif reads manifests of version 1, not {0}; upgrade seif")]
    Version(u64),
}

/// What may have been meant.
#[derive(Debug, thiserror::Error)]
pub enum Advice {
    #[error("did you mean `{0}`?")]
    Nearest(String),
    #[error("the choices are {}", .0.join(", "))]
    Choices(Vec<String>),
    #[error("declare it first")]
    Declare,
}

impl Advice {
    pub fn new(typed: &str, choices: impl IntoIterator<Item: ToString>) -> Self {
        let choices: Vec<_> = choices.into_iter().map(|choice| choice.to_string()).collect();
        let typed = brief(typed).to_lowercase().replace('_', "-");
        let scored = choices.iter().map(|choice| (strsim::jaro_winkler(&typed, choice), choice));
        match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((score, nearest)) if score > 0.8 => Self::Nearest(nearest.clone()),
            Some(_) => Self::Choices(choices),
            None => Self::Declare,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    key: &'a Spanned<DeString<'a>>,
    value: &'a Spanned<DeValue<'a>>,
}

pub fn entries<'a>(table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
    table.iter().map(|(key, value)| Entry { key, value }).collect()
}

impl<'a> Entry<'a> {
    pub fn key(self) -> &'a str {
        self.key.get_ref()
    }

    pub fn offset(self) -> usize {
        self.key.span().start
    }

    pub fn wrong_type(self, expected: &'static str) -> (usize, Mistake) {
        (self.value.span().start, Mistake::Type { key: self.key().into(), expected })
    }

    pub fn table(self, expected: &'static str) -> Result<Vec<Self>> {
        self.value.get_ref().as_table().map(entries).ok_or_else(|| self.wrong_type(expected))
    }

    pub fn array(self, expected: &'static str) -> Result<Vec<Self>> {
        let items = self.value.get_ref().as_array().ok_or_else(|| self.wrong_type(expected))?;
        Ok(items.iter().map(|value| Self { value, ..self }).collect())
    }

    /// The items of an array, or else the value alone.
    pub fn items(self) -> Vec<Self> {
        self.array("").unwrap_or_else(|_| vec![self])
    }

    pub fn flag(self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or(self.wrong_type("true or false"))
    }

    /// A string, or a number as it would be typed on the command line.
    pub fn text(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map(|number| number.to_string())
                .map_err(|_| self.wrong_type("a smaller number")),
            _ => Err(self.wrong_type("text in quotes")),
        }
    }

    pub fn parse_with<T, E: std::error::Error + 'static>(
        self,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        parse(&self.text()?).map_err(|cause| {
            let mistake = Mistake::Value { key: self.key().into(), cause: Box::new(cause) };
            (self.value.span().start, mistake)
        })
    }

    pub fn parse<T: FromStr<Err: std::error::Error + 'static>>(self) -> Result<T> {
        self.parse_with(str::parse)
    }

    pub fn choice<T: ValueEnum>(self) -> Result<T> {
        let value = self.text()?;
        T::from_str(&value, false).map_err(|_| {
            let choices = T::value_variants().iter().filter_map(T::to_possible_value);
            let advice = Advice::new(&value, choices.map(|choice| choice.get_name().to_owned()));
            (self.offset(), Mistake::Choice { key: self.key().into(), value, advice })
        })
    }
}
