//! `seif label`. The lattice itself is tested in the label crate.

use seif_tests::{Cmd, seif};

fn label<const N: usize>(args: [&str; N]) -> Cmd {
    seif(["label"]).args(args)
}

#[test]
fn labels_print_in_one_form() {
    label(["show", r#"("bob" \/ "alice") /\ True"#]).prints("alice | bob\n");
    label(["join", "bob %% admin", "alice"]).prints("alice & bob\n");
    label(["meet", "bob %% admin", "alice"]).prints("alice | bob %% admin\n");
    label(["downgrade", "alice & bob", "--priv", "bob"]).prints("alice %% bob\n");
}

#[test]
fn a_flow_is_0_or_names_the_clause_in_the_way() {
    label(["flows", "alice", "alice & bob"]).exits(0);
    label(["flows", "alice & bob", "alice"]).exits(1).shows("secrecy clause (bob)");
    label(["flows", "alice & bob", "alice", "--priv", "bob"]).exits(0);
    label(["flows", "public", "true %% admin"]).exits(1).shows("integrity clause (admin)");
}

#[test]
fn mixed_operators_show_both_readings() {
    label(["show", "a & b | c"]).exits(125).prints("").says("(a & b) | c").says("a & (b | c)");
}
