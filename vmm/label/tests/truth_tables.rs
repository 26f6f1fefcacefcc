//! Every operation, on every label of three principals, against truth tables.

use seif_label::{Formula, Label, Obstacle, Privilege};

const NAMES: [&str; 3] = ["a", "b", "c"];

/// Bit `w` is the formula's value in the world where the principals in the bits of `w` are true.
type Table = u8;

fn implies(a: Table, b: Table) -> bool {
    a & !b == 0
}

fn table(formula: &Formula) -> Table {
    let holds = |world: u8| {
        formula.clauses().all(|clause| {
            let is_named = |name| clause.iter().any(|principal| principal.to_string() == name);
            NAMES.iter().enumerate().any(|(bit, &name)| world >> bit & 1 == 1 && is_named(name))
        })
    };
    (0..8).filter(|&world| holds(world)).map(|world| 1 << world).sum()
}

/// The 20 monotone functions of three variables, each parsed from a redundant disjunctive form.
fn formulas() -> Vec<(Table, Formula)> {
    let is_monotone =
        |t: &Table| (0..8).all(|w| (0..3).all(|bit| t >> w & 1 <= t >> (w | 1 << bit) & 1));
    let spell = |t: Table| {
        (0..8).filter(|world| t >> world & 1 == 1).fold("false".to_owned(), |text, world| {
            let names = (0..3).filter(|bit| world >> bit & 1 == 1);
            let term: String = names.map(|bit| format!(" & {}", NAMES[bit])).collect();
            format!("{text} | (true{term})")
        })
    };
    let all: Vec<_> =
        (0..=255).filter(is_monotone).map(|t| (t, spell(t).parse().unwrap())).collect();
    assert_eq!(all.len(), 20);
    all
}

fn labels() -> Vec<((Table, Table), Label)> {
    let formulas = formulas();
    let pairs = formulas.iter().flat_map(|s| formulas.iter().map(move |i| (s, i)));
    pairs.map(|(s, i)| ((s.0, i.0), Label::new(s.1.clone(), i.1.clone()))).collect()
}

fn find<K: PartialEq, V>(all: &[(K, V)], key: K) -> &V {
    &all.iter().find(|(own, _)| *own == key).unwrap().1
}

#[test]
fn formulas_match_their_tables() {
    let all = formulas();
    for (t, a) in &all {
        assert_eq!(table(a), *t);
        assert_eq!((a.is_true(), a.is_false()), (*t == 255, *t == 0));
        assert_eq!(a.to_string().parse::<Formula>().as_ref(), Ok(a));
        for (u, b) in &all {
            assert_eq!(a.implies(b), implies(*t, *u), "{a} => {b}");
            assert_eq!(&a.and(b).unwrap(), find(&all, t & u));
            assert_eq!(&a.or(b).unwrap(), find(&all, t | u));
        }
    }
}

#[test]
fn privileges_match_their_tables() {
    let all = formulas();
    for (t, a) in &all {
        let p = Privilege::from(a.clone());
        assert_eq!(p.is_none(), *t == 255);
        assert_eq!(p.to_string().parse::<Privilege>().as_ref(), Ok(&p));
        for (u, b) in &all {
            let q = Privilege::from(b.clone());
            assert_eq!(p.delegates(&q), implies(*t, *u));
            assert_eq!(p.and(&q).unwrap().formula(), find(&all, t & u));
        }
    }
}

#[test]
fn two_unrelated_labels_lie_between_their_meet_and_their_join() {
    let label = |text: &str| text.parse::<Label>().unwrap();
    let (a, b, privilege) = (label("a %% a"), label("b %% b"), "a".parse().unwrap());
    let (meet, join) = (a.meet(&b).unwrap(), a.join(&b).unwrap());
    assert_eq!((&meet, &join), (&label("a | b %% a & b"), &label("a & b %% a | b")));
    assert!(meet.flows_to(&a) && a.flows_to(&join) && !a.flows_to(&label("b %% a")));
    assert!(join.flows_to_with(&label("b"), &privilege) && !join.flows_to_with(&a, &privilege));
    assert_eq!(join.downgrade(&privilege), Ok(label("b %% a")));
}

#[test]
fn order_join_and_meet_match_their_tables() {
    let all = labels();
    for ((s1, i1), a) in &all {
        assert!(Label::bottom().flows_to(a) && a.flows_to(&Label::top()));
        assert_eq!(a.to_string().parse::<Label>().as_ref(), Ok(a));
        for ((s2, i2), b) in &all {
            assert_eq!(a == b, (s1, i1) == (s2, i2));
            assert_eq!(a.flows_to(b), implies(*s2, *s1) && implies(*i1, *i2), "{a} to {b}");
            assert_eq!(&a.join(b).unwrap(), find(&all, (s1 & s2, i1 | i2)));
            assert_eq!(&a.meet(b).unwrap(), find(&all, (s1 | s2, i1 & i2)));
        }
    }
}

#[test]
fn privileged_flows_match_their_tables_and_name_a_real_obstacle() {
    let (all, formulas) = (labels(), formulas());
    let table_of = |clause: &Formula| formulas.iter().find(|(_, f)| f == clause).unwrap().0;
    let is_clause_of =
        |clause: &Formula, of: &Formula| of.clauses().any(|own| clause.clauses().eq([own]));
    for (p, formula) in &formulas {
        let privilege = Privilege::from(formula.clone());
        for ((s1, i1), a) in &all {
            for ((s2, i2), b) in &all {
                let flows = implies(p & s2, *s1) && implies(p & i1, *i2);
                assert_eq!(a.flows_to_with(b, &privilege), flows, "{a} to {b} with {privilege}");
                assert!(match a.obstacle(b, &privilege) {
                    None => flows,
                    Some(Obstacle::Secrecy(c)) =>
                        is_clause_of(&c, a.secrecy()) && !implies(p & s2, table_of(&c)),
                    Some(Obstacle::Integrity(c)) =>
                        is_clause_of(&c, b.integrity()) && !implies(p & i1, table_of(&c)),
                });
            }
        }
    }
}

#[test]
fn downgrade_is_the_lowest_label_within_reach() {
    let all = labels();
    for (p, formula) in formulas() {
        let privilege = Privilege::from(formula);
        for ((s1, i1), a) in &all {
            let lowest = a.downgrade(&privilege).unwrap();
            for ((s2, i2), b) in &all {
                assert_eq!(lowest.flows_to(b), implies(p & s2, *s1) && implies(p & i1, *i2));
            }
        }
    }
}
