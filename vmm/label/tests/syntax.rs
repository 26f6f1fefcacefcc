//! What the parser reads, prints and refuses, and the size limits.

use seif_label::{
    Formula, Label, MAX_CLAUSES, MAX_NAME, MAX_NESTING, MAX_TEXT, ParseError, Principal, Privilege,
    TooLarge,
};

fn label(text: &str) -> Label {
    text.parse().unwrap()
}

fn error(text: &str) -> ParseError {
    text.parse::<Label>().unwrap_err()
}

fn chain(prefix: &str, count: usize, operator: &str) -> String {
    (0..count).map(|n| format!("{prefix}{n:04}")).collect::<Vec<_>>().join(operator)
}

#[test]
fn every_spelling_prints_in_one_form() {
    for (text, printed) in [
        (" public ", "public"),
        ("true %% true", "public"),
        ("'none'", "public"),
        ("top", "top"),
        ("False", "top"),
        ("bottom", "bottom"),
        ("True %% False", "bottom"),
        ("false %% false", "false %% false"),
        ("true%%admin", "true %% admin"),
        ("bob&alice&bob", "alice & bob"),
        ("carol & (bob | alice)", "(alice | bob) & carol"),
        ("(a & b) | c", "(a | c) & (b | c)"),
        ("((a))|b", "a | b"),
        ("a∧(b∨c)", "a & (b | c)"),
        (r#"("b" \/ "a") /\ "c" %% "d""#, "(a | b) & c %% d"),
        (r"a/\b", "a & b"),
        (
            "(https://b.example:8443 OR app:x) AND ann@example.org",
            "ann@example.org & (app:x | https://b.example:8443)",
        ),
        ("Alice & alice", "Alice & alice"),
        ("zoë | 李", "zoë | 李"),
        (r#""top" & "a b" & "OR""#, r#""OR" & "a b" & "top""#),
        ("\"a\n\u{202e}\\\"\\\\\\u{41}\"", r#""a\u{a}\u{202e}\"\\A""#),
        ("\"\u{1b}\u{a0}\"", r#""\u{1b}\u{a0}""#),
    ] {
        assert_eq!(label(text).to_string(), printed);
        assert_eq!(label(text), label(printed));
    }
}

#[test]
fn mixed_operators_show_both_readings() {
    assert_eq!(
        error("a & b | (c | d) | e").to_string(),
        "`&` and `|` are mixed without parentheses; \
         write `(a & b) | (c | d) | e` or `a & (b | (c | d) | e)`"
    );
    assert!(error(&format!("{} | b", chain("a", 900, "&"))).to_string().len() < 400);
}

#[test]
fn mistakes_name_their_cause() {
    for (text, cause) in [
        (" ", "it is empty"),
        ("a &", "expected a principal, found the end"),
        ("a && b", "expected a principal, found `&`"),
        ("a || b", "expected a principal, found `|`"),
        ("a b", "expected `&`, `|` or the end, found `b`"),
        ("a true", "found `true`"),
        ("a top", "found `top`"),
        ("a (", "found `(`"),
        ("a)", "found `)`"),
        ("(a", "expected `&`, `|` or `)`, found the end"),
        ("a %% b %% c", "found `%%`"),
        ("public & a", "`public` is a whole label"),
        ("a | bottom", "`bottom` is a whole label"),
        ("a,b", "unexpected ','"),
        ("“a”", "unexpected '“'"),
        ("a\u{1b}", r"unexpected '\u{1b}'"),
        ("a\u{200b}", r"unexpected '\u{200b}'"),
        ("\"a", "no closing quote"),
        (r#""\n""#, "unknown escape"),
        (r#""\u{d800}""#, "unknown escape"),
        ("\"\"", "cannot be empty"),
        ("#12", "32 hexadecimal digits"),
        ("#+0000000000000000000000000000000", "32 hexadecimal digits"),
    ] {
        let message = error(text).to_string();
        assert!(message.contains(cause), "{text}: {message}");
    }
    assert!("a %% b".parse::<Privilege>().is_err());
    assert!("a & b".parse::<Principal>().is_err() && "true".parse::<Principal>().is_err());
}

#[test]
fn a_fresh_principal_survives_text_and_is_no_named_one() {
    let fresh = Principal::fresh(0xab);
    assert_eq!(fresh.to_string(), "#000000000000000000000000000000ab");
    assert_eq!(fresh.to_string().parse(), Ok(fresh.clone()));
    assert_ne!(Principal::new(&fresh.to_string()), Ok(fresh.clone()));
    assert_eq!(Privilege::from(fresh.clone()).formula(), &Formula::from(fresh));
}

#[test]
fn obstacles_and_debug_output_are_readable() {
    let obstacle = |a, b| label(a).obstacle(&label(b), &Privilege::default()).unwrap();
    let secrecy = obstacle("(a | b) & c", "c");
    assert_eq!(secrecy.to_string(), "the secrecy clause (a | b) is in the way");
    assert_eq!(secrecy.clause().to_string(), "a | b");
    assert_eq!(obstacle("a", "a %% b").to_string(), "the integrity clause (b) is in the way");
    let a = Principal::new("a").unwrap();
    assert_eq!(
        format!("{:?}", (Label::default(), Privilege::none(), Formula::falsity(), a)),
        "(Label(public), Privilege(true), Formula(false), Principal(a))"
    );
}

#[test]
fn each_limit_is_exact() {
    assert!(Principal::new(&"a".repeat(MAX_NAME)).is_ok());
    assert_eq!(error(&"a".repeat(MAX_NAME + 1)), ParseError::LongName);

    let nested = |depth| format!("{}a{}", "(".repeat(depth), ")".repeat(depth));
    assert_eq!(label(&nested(MAX_NESTING)), label("a"));
    assert_eq!(error(&nested(MAX_NESTING + 1)), ParseError::TooDeep);

    assert_eq!(label(&format!("a{}", " ".repeat(MAX_TEXT - 1))), label("a"));
    assert_eq!(error(&format!("a{}", " ".repeat(MAX_TEXT))), TooLarge.into());
}

#[test]
fn a_formula_holds_so_many_clauses_and_no_more() {
    let full = label(&chain("a", MAX_CLAUSES, "&"));
    assert_eq!(full.join(&label("b")), Err(TooLarge));
    assert_eq!(full.meet(&full).as_ref(), Ok(&full));
}

#[test]
fn the_heaviest_label_prints_within_the_text_limit() {
    let heaviest = chain(&"x".repeat(311), 100, "&");
    let both = label(&format!("{heaviest} %% {heaviest}"));
    assert_eq!(both.size(), 64_000);
    assert_eq!(label(&both.to_string()), both);
    assert_eq!(error(&format!("y{heaviest}")), TooLarge.into());
}

#[test]
fn a_disjunction_is_refused_by_the_size_of_its_product() {
    let or = |a: &str, b: &str| a.parse::<Formula>().unwrap().or(&b.parse().unwrap());
    assert_eq!(or(&chain("a", 32, "&"), &chain("b", 32, "&")).unwrap().clauses().len(), 1024);
    assert_eq!(or(&chain("a", 33, "&"), &chain("b", 32, "&")), Err(TooLarge));

    // These products shrink to within the limit once minimal, so only the early check refuses them.
    let crossed = |n, m| {
        let side = |x, y, count| {
            let clauses: String = (0..count).map(|i| format!("&({x}|{x}{i})")).collect();
            format!("({y}|z){clauses}")
        };
        (side("a", "b", n), side("b", "a", m))
    };
    let (a, b) = crossed(33, 33);
    assert_eq!(or(&a, &b), Err(TooLarge));
    let (a, b) = crossed(2, 2);
    let heavy = format!("{a} & (a | {})", chain("w", 1500, "|"));
    assert_eq!((or(&heavy, &b), or(&b, &heavy)), (Err(TooLarge), Err(TooLarge)));
}

#[test]
fn text_that_multiplies_out_is_refused() {
    let bomb: Vec<_> = (0..40).map(|n| format!("(a{n} & b{n})")).collect();
    assert_eq!(error(&bomb.join("|")), TooLarge.into());
    let slow = format!("({}){}", chain(&"a".repeat(200), 50, "&"), "|(p&q)".repeat(100));
    assert_eq!(error(&slow), TooLarge.into());
}
