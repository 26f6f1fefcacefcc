//! Values that carry their label, for the embedding program.
//!
//! Whether a value can be revealed at L, what it then holds, and the words of a refusal depend only
//! on what flows to L. A final label can itself depend on a secret: a task that has read Alice's
//! file may open Bob's or not. So a value keeps the steps by which its label grew, and a refusal
//! names the first that does not flow to L. That step was taken by something that still did.

use std::fmt;

use seif_label::TooLarge;
use serde::{Deserialize, Serialize};

use crate::trace::{self, text};
use crate::{Label, Privilege};

/// The most bytes that the steps of a history take. Later steps are merged into one.
const MAX_WEIGHT: usize = 256 << 10;
/// What a step weighs beside its label and its cause.
const STEP_WEIGHT: usize = 128;
/// The most bytes of a cause.
const MAX_CAUSE: usize = 1000;

/// A value and its label. `Debug` shows neither.
///
/// ```
/// use seif::{Label, Labeled};
///
/// let salary = Labeled::new(52_000, "alice".parse()?);
/// assert!(salary.reveal(&Label::public()).is_err());
/// assert_eq!(salary.reveal(&"alice & bob".parse()?)?, &52_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Labeled<T> {
    value: T,
    history: History,
}

/// How a label grew. Serialize it to carry a [`Labeled`] value to another trusted program.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<Step>", into = "Vec<Step>")]
pub struct History {
    /// None flows to the join of those before it.
    steps: Vec<Step>,
    /// The join of all.
    label: Label,
    weight: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    #[serde(with = "text")]
    pub label: Label,
    /// As "sort rose to alice by looking at /data/a.csv". It and `label` depend only on what flows
    /// to the steps before. Where that is not so, there is none, and the label is never named.
    pub cause: Option<String>,
}

/// Why a value cannot be shown at a label. All of it may be shown at that label.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The label that was asked for.
    pub at: Label,
    /// The first label above that in the value's history, if it may be named.
    pub first_above: Option<Label>,
    cause: Option<String>,
}

/// Why a task gave no value. It lies inside a [`Labeled`], since it is as secret as the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

impl<T> Labeled<T> {
    /// Puts a label on a value.
    pub fn new(value: T, label: Label) -> Self {
        Self { value, history: label.into() }
    }

    /// The final label. It may depend on a secret, so show it only where the value may go.
    pub fn label(&self) -> &Label {
        self.history.label()
    }

    /// The value, if its label flows to `at`.
    pub fn reveal(&self, at: &Label) -> Result<&T, Refusal> {
        self.history.check(at).and(Ok(&self.value))
    }

    /// Applies a trusted function, and keeps the label.
    pub fn map<U>(self, f: impl FnOnce(T) -> U) -> Labeled<U> {
        Labeled { value: f(self.value), history: self.history }
    }

    pub(crate) fn peek(&self) -> &T {
        &self.value
    }

    /// How its label grew.
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Takes it apart with no check, to store it or pass it to another trusted program.
    pub fn into_parts(self) -> (T, History) {
        (self.value, self.history)
    }

    /// Puts those parts together again.
    pub fn from_parts(value: T, history: History) -> Self {
        Self { value, history }
    }
}

impl History {
    /// The final label.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// Whether a value with this history may be shown at `at`.
    pub fn check(&self, at: &Label) -> Result<(), Refusal> {
        let first = self.steps.iter().find(|step| !step.label.flows_to(at));
        first.map_or(Ok(()), |step| Err(step.refusal(at)))
    }
    /// The history of a value that is made from one with this history and one with `other`.
    pub fn join(mut self, other: &Self) -> Result<Self, TooLarge> {
        other.steps.iter().try_for_each(|step| self.try_push(step.clone()))?;
        Ok(self)
    }

    /// Adds a step, unless the label covers it. A label that grows too large becomes `top`.
    pub(crate) fn add(&mut self, label: &Label, cause: impl FnOnce() -> String) {
        if !label.flows_to(&self.label) {
            self.push(Step { label: label.clone(), cause: Some(cause()) });
        }
    }

    /// What is left of it in the hands of a task with `privilege`.
    ///
    /// The steps after a released secret may have been chosen by that secret, without passing
    /// through the privileged task. So they still count, but are not named.
    pub(crate) fn released(&self, privilege: &Privilege) -> Self {
        let (mut left, mut has_released) = (Self::default(), false);
        for step in &self.steps {
            let label = released(&step.label, privilege);
            let is_less = label != step.label;
            left.push(Step { label, cause: step.cause.clone().filter(|_| !has_released) });
            has_released |= is_less;
        }
        left
    }

    pub(crate) fn steps(&self) -> &[Step] {
        &self.steps
    }

    fn push(&mut self, step: Step) {
        if self.try_push(step).is_err() {
            self.steps.push(Step { label: Label::top(), cause: None });
            self.label = Label::top();
        }
    }

    fn try_push(&mut self, Step { mut label, cause }: Step) -> Result<(), TooLarge> {
        if label.flows_to(&self.label) {
            return Ok(());
        }
        let joined = self.label.join(&label)?;
        let mut cause = cause.map(|text| text[..text.floor_char_boundary(MAX_CAUSE)].to_owned());
        self.weight += STEP_WEIGHT + label.size() + cause.as_ref().map_or(0, String::len);
        if self.weight > MAX_WEIGHT {
            self.steps.pop_if(|last| last.cause.is_none());
            (label, cause) = (joined.clone(), None);
        }
        self.steps.push(Step { label, cause });
        self.label = joined;
        Ok(())
    }
}

impl Step {
    pub fn refusal(&self, at: &Label) -> Refusal {
        let first_above = self.cause.as_ref().map(|_| self.label.clone());
        Refusal { at: at.clone(), first_above, cause: self.cause.clone() }
    }
}

/// The label of what a task at `label` gives out, less the secrets that its privilege releases.
pub(crate) fn released(label: &Label, privilege: &Privilege) -> Label {
    match label.downgrade(privilege) {
        Ok(lowest) if lowest.secrecy() != label.secrecy() => {
            Label::new(lowest.secrecy().clone(), label.integrity().clone())
        }
        _ => label.clone(),
    }
}

/// That of a value at `bottom`, which may go anywhere.
impl Default for History {
    fn default() -> Self {
        Self { steps: Vec::new(), label: Label::bottom(), weight: 0 }
    }
}

impl From<Label> for History {
    fn from(label: Label) -> Self {
        let mut history = Self::default();
        history.add(&label, || "that is the label it was given".into());
        history
    }
}

impl From<Vec<Step>> for History {
    fn from(steps: Vec<Step>) -> Self {
        let mut history = Self::default();
        steps.into_iter().for_each(|step| history.push(step));
        history
    }
}

impl From<History> for Vec<Step> {
    fn from(history: History) -> Self {
        history.steps
    }
}

/// Bytes at `bottom`, which any task may read.
impl From<Vec<u8>> for Labeled<Vec<u8>> {
    fn from(value: Vec<u8>) -> Self {
        Self { value, history: History::default() }
    }
}

impl<T> fmt::Debug for Labeled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Labeled").finish_non_exhaustive()
    }
}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").finish_non_exhaustive()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.first_above, &self.cause) {
            (Some(label), Some(cause)) => {
                write!(f, "{label} does not flow to {}: {}", self.at, trace::escape(cause))
            }
            _ => write!(f, "its label does not flow to {}, and is itself secret", self.at),
        }
    }
}

impl std::error::Error for Refusal {}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(text: &str) -> Label {
        text.parse().unwrap()
    }

    fn history(labels: &[&str]) -> History {
        let mut history = History::default();
        labels.iter().for_each(|text| history.add(&label(text), || format!("it read {text}")));
        history
    }

    #[test]
    fn a_refusal_names_the_first_step_above_and_no_later_one() {
        let (short, long) = (history(&["public", "alice"]), history(&["public", "alice", "bob"]));
        let refusal = long.check(&Label::public()).unwrap_err();
        assert_eq!(refusal.to_string(), "alice does not flow to public: it read alice");
        assert_eq!(short.check(&Label::public()), Err(refusal));
        assert_eq!(long.check(&label("alice")).unwrap_err().first_above, Some(label("bob")));
        assert_eq!((long.label(), long.check(long.label())), (&label("alice & bob"), Ok(())));
    }

    #[test]
    fn a_privilege_does_not_release_the_steps_that_a_secret_chose() {
        let left =
            |secret| history(&["public", "alice", secret]).released(&"alice".parse().unwrap());
        let refusal = left("yes").check(&Label::public()).unwrap_err();
        assert_eq!(left("no").check(&Label::public()), Err(refusal));
        assert_eq!(left("yes").label(), &label("yes"));
        assert_eq!(left("alice").label(), &Label::public());
    }

    #[test]
    fn endless_steps_take_bounded_room_and_still_count() {
        let mut long = history(&["public"]);
        for owner in 0..1000 {
            long.add(&label(&format!("owner-{owner}")), || "x".repeat(5000));
        }
        let text = serde_json::to_string(&long).unwrap();
        assert!(text.len() < 2 * MAX_WEIGHT);
        let back: History = serde_json::from_str(&text).unwrap();
        assert_eq!(back.label(), long.label());
        assert!(label("owner-999").flows_to(back.label()));
        assert!(
            back.check(&back.label().downgrade(&"owner-999".parse().unwrap()).unwrap()).is_err()
        );
    }

    #[test]
    fn a_label_past_the_limits_is_top_for_a_task_and_an_error_for_the_host() {
        let owners =
            |name: &str| (0..600).map(|n| format!("{name}{n}")).collect::<Vec<_>>().join("&");
        let (first, second) = (owners("a"), owners("b"));
        assert_eq!(history(&[&first, &second]).label(), &Label::top());
        assert!(history(&[&first]).join(&history(&[&second])).is_err());
    }
}
