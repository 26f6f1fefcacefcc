//! DC labels over three principals, as truth tables.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::sync::LazyLock;

const NAMES: [&str; 3] = ["alice", "bob", "carol"];

/// Bit `n` says whether the formula holds when the principals in the bits of `n` are true.
pub type Formula = u8;

/// Always true.
pub const TRUE: Formula = 0xff;
/// Never true.
pub const FALSE: Formula = 0;
/// True when `alice` is.
pub const ALICE: Formula = 0b1010_1010;
/// True when `bob` is.
pub const BOB: Formula = 0b1100_1100;
/// True when `carol` is.
pub const CAROL: Formula = 0b1111_0000;

/// Secrecy and integrity.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label(pub Formula, pub Formula);

/// Flows to every label.
pub const BOTTOM: Label = Label(TRUE, FALSE);
/// Neither secret nor vouched for.
pub const PUBLIC: Label = Label(TRUE, TRUE);
/// Every label flows to it.
pub const TOP: Label = Label(FALSE, TRUE);

/// Whether `b` holds wherever `a` does.
pub fn implies(a: Formula, b: Formula) -> bool {
    a & !b == 0
}

/// Every disjunction of principals that the formula implies, as a set of them and as a table.
fn clauses(formula: Formula) -> impl Iterator<Item = (u8, Formula)> {
    let table = |set: u8| (0..8).filter(|n| n & set != 0).fold(FALSE, |table, n| table | 1 << n);
    (0..8).map(move |set| (set, table(set))).filter(move |&(_, clause)| implies(formula, clause))
}

/// The formula as text, with many redundant clauses.
pub fn text(formula: Formula) -> &'static str {
    static TEXTS: LazyLock<Vec<String>> = LazyLock::new(|| (0..=TRUE).map(spell).collect());
    &TEXTS[usize::from(formula)]
}

fn spell(formula: Formula) -> String {
    let clause = |(set, _): (u8, Formula)| {
        let names: Vec<_> = (0..3).filter(|i| set >> i & 1 == 1).map(|i| NAMES[i]).collect();
        format!("({})", names.join(" | "))
    };
    match formula {
        TRUE => "true".to_owned(),
        FALSE => "false".to_owned(),
        _ => clauses(formula).map(clause).collect::<Vec<_>>().join(" & "),
    }
}

/// The truth table of one of Seif's formulas.
pub fn table(formula: &seif_label::Formula) -> Formula {
    let of = |name: String| {
        NAMES.iter().position(|it| *it == name).map_or(FALSE, |i| [ALICE, BOB, CAROL][i])
    };
    let any =
        |clause: &[seif_label::Principal]| clause.iter().fold(FALSE, |t, p| t | of(p.to_string()));
    formula.clauses().map(any).fold(TRUE, |all, clause| all & clause)
}

impl Label {
    /// `⊑`.
    pub fn flows_to(self, other: Self) -> bool {
        self.flows_with(other, TRUE)
    }

    /// `⊑`, given a privilege.
    pub fn flows_with(self, other: Self, privilege: Formula) -> bool {
        implies(privilege & other.0, self.0) && implies(privilege & self.1, other.1)
    }

    /// `⊔`.
    #[must_use]
    pub fn join(self, other: Self) -> Self {
        Self(self.0 & other.0, self.1 | other.1)
    }

    /// `⊓`.
    #[must_use]
    pub fn meet(self, other: Self) -> Self {
        Self(self.0 | other.0, self.1 & other.1)
    }

    /// The least label that this flows to, given a privilege.
    #[must_use]
    pub fn downgrade(self, privilege: Formula) -> Self {
        let kept = clauses(self.0).filter(|&(_, clause)| !implies(privilege, clause));
        Self(kept.fold(TRUE, |all, (_, clause)| all & clause), self.1 & privilege)
    }

    /// The same label in Seif's own type.
    pub fn real(self) -> seif_label::Label {
        thread_local!(static PARSED: RefCell<HashMap<Label, seif_label::Label>> = RefCell::default());
        let parse = || self.to_string().parse().expect("a printed label parses");
        PARSED.with_borrow_mut(|parsed| parsed.entry(self).or_insert_with(parse).clone())
    }
}

impl From<&seif_label::Label> for Label {
    fn from(label: &seif_label::Label) -> Self {
        Self(table(label.secrecy()), table(label.integrity()))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} %% {}", text(self.0), text(self.1))
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}>", self.real())
    }
}
