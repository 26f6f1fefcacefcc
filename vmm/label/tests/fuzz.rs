//! A seeded fuzzer for the parser. `PROPTEST_CASES` lengthens it and `PROPTEST_RNG_SEED` moves it.

use proptest::{prelude::*, sample::select, test_runner::RngSeed};
use seif_label::{Label, Principal};

const PIECES: &[&str] = &[
    "a",
    "b",
    "é",
    " ",
    "&",
    "|",
    "(",
    ")",
    "%%",
    "%",
    "/",
    "\\",
    "\"",
    "'none'",
    "true",
    "False",
    " AND ",
    " OR ",
    "top",
    "#",
    "0123456789abcdef",
    "\\u{",
    "}",
    "\n",
    "\u{1b}",
    "\u{202e}",
    "∧",
];

fn noise() -> impl Strategy<Value = String> {
    let piece = prop_oneof![
        9 => select(PIECES).prop_map(String::from),
        1 => any::<char>().prop_map(String::from),
    ];
    prop::collection::vec(piece, 1..8).prop_map(|pieces| pieces.concat())
}

/// The text of a formula over six principals, and its value in each of the 64 worlds.
fn formula() -> impl Strategy<Value = (String, u64)> {
    let name = (0..6u32).prop_map(|n| (format!("p{n}"), worlds_of(n)));
    name.prop_recursive(4, 24, 2, |inner| {
        let operator = select(&["&", "/\\", "AND", "|", "\\/", "OR"][..]);
        (inner.clone(), operator, inner).prop_map(|((a, t), operator, (b, u))| {
            let value = if ["&", "/\\", "AND"].contains(&operator) { t & u } else { t | u };
            (format!("({a} {operator} {b})"), value)
        })
    })
}

fn worlds_of(principal: u32) -> u64 {
    (0..64).filter(|world| world >> principal & 1 == 1).map(|world| 1 << world).sum()
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    config.cases = config.cases.max(3000);
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

fn is_inert(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() || c == '\u{202e}')
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn noise_round_trips_or_gets_one_plain_line(text in noise()) {
        match text.parse::<Label>() {
            Ok(label) => prop_assert_eq!(label.to_string().parse(), Ok(label)),
            Err(error) => prop_assert!(is_inert(&error.to_string())),
        }
    }

    #[test]
    fn any_name_round_trips_as_plain_text(name in noise()) {
        let principal = Principal::new(&name).unwrap();
        prop_assert!(is_inert(&principal.to_string()));
        prop_assert_eq!(principal.to_string().parse(), Ok(principal));
    }

    #[test]
    fn nested_formulas_keep_their_meaning((text, value) in formula()) {
        let label: Label = text.parse().unwrap();
        let worlds = |p: &Principal| worlds_of(p.to_string()[1..].parse().unwrap());
        let clauses = label.secrecy().clauses();
        let parsed = clauses.fold(u64::MAX, |all, c| all & c.iter().fold(0, |any, p| any | worlds(p)));
        prop_assert_eq!(parsed, value);
    }
}
