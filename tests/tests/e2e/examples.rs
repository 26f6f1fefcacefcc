//! The examples in `images/`, and their cheating variants.

use std::path::Path;

use seif_tests::{Cmd, Program, repo_path, run};

fn paper(name: &str) -> String {
    let folder = repo_path("images/paper");
    Program::file(&format!("{folder}/{name}.c")).flags(["-I", &folder]).musl().build()
}

#[test]
fn a_pointer_sent_to_another_task_shares_nothing() {
    run([paper("pointer")]).prints(
        "the parent stores 1, and sends the pointer\n\
         the child follows the pointer, finds 0, and stores 2\n\
         the parent still has 1\n",
    );
}

#[test]
fn a_blocking_receive_can_be_built_from_recv() {
    run([paper("blocking")]).prints("received \"hello\" at public\n");
}

fn diverge(options: &[&str], secret: &str) -> Cmd {
    let mount = format!("{}:/secrets:ro:alice", repo_path("images/paper/secrets"));
    run(options).args(["--mount", &mount, "--", &paper("diverge"), &format!("/secrets/{secret}")])
}

#[test]
fn a_diverging_secret_task_stalls_a_public_one_under_seq_and_not_under_rr() {
    const GOES_ON: &str = "the public task goes on\n";
    let timeout = if seif_tests::emulated() { "--timeout=5" } else { "--timeout=2" };
    diverge(&["--scheduler=seq"], "no").prints(GOES_ON);
    diverge(&["--scheduler=seq", timeout], "yes").exits(124).prints("");
    diverge(&["--scheduler=rr"], "no").prints(GOES_ON);
    diverge(&["--scheduler=rr", timeout], "yes").prints(GOES_ON);
}

#[test]
fn a_log_files_secret_values_without_rising_unless_it_peeks() {
    let log = paper("log");
    let filed = ["public", "alice", "bob"].map(|l| format!("filed a value labeled {l}: unread\n"));
    run([&log]).prints(filed.concat() + "the log is still public\n");
    run([&log, "peek"]).exits(123).prints("filed a value labeled public: started\n").hides("earns");
}

mod heavy {
    use seif_tests::{Output, cargo_bin, host, seif_path};

    use super::*;

    /// Runs an example's script, which itself checks each exit status.
    fn example(name: &str) -> Output {
        let seif = seif_path();
        let script = host([repo_path(&format!("images/{name}/run"))]);
        script.env("SEIF_BIN_DIR", Path::new(&seif).parent().unwrap()).exits(0)
    }

    #[test]
    fn the_papers_examples_run_by_one_command() {
        example("paper").shows("the parent still has 1").shows("the log is still public");
    }

    #[test]
    fn node_tasks_have_a_labeled_fs() {
        example("node")
            .shows("at public, the main task receives null\nat alice, it receives { words: 9 }\n")
            .shows("{ newFile: 'EACCES', openFile: 'EACCES', message: 'denied' }")
            .shows("grep -r  public\npublic/status.txt:the plug-in was started\n(exit")
            .hides("4711");
    }

    #[test]
    fn four_languages_exchange_labeled_messages() {
        let output = example("polyglot").hides("11450").shows("denied");
        assert_eq!(output.text().matches("25750 steps, released from alice\n").count(), 2);
    }

    #[test]
    fn only_the_tenants_totals_are_released() {
        let output = example("tenants").shows("food 19.00\ntravel 60.00\nother 90.00\n");
        let output = output.shows("nothing is released").hides("Clinic").hides("Taxi");
        output.shows("/bob/payments.csv").shows("/alice/payments.csv");
    }

    #[test]
    fn the_service_shows_each_caller_only_their_own_data() {
        cargo_bin("seif-example-service", "seif-example-service");
        let text = example("service").text();
        let is_answer = |line: &&str| !line.is_empty() && !line.starts_with(['#', '$', '(']);
        assert_eq!(
            text.lines().filter(is_answer).collect::<Vec<_>>(),
            [
                "alice: mean pulse 62.3",
                "bob: mean pulse 90.5",
                "alice: Permission denied",
                "unknown token",
                "the hoard: 61 62 64",
                "the hoard: 88 93",
            ]
        );
    }

    #[test]
    fn generated_code_loses_the_network_when_it_reads_a_private_file() {
        example("agent")
            .shows("65000 dollars\n")
            .shows("the old connection: Permission denied\n")
            .shows("the new connection: Permission denied\n")
            .shows("cat requests.log\nGET /rate HTTP/1.1\n(exit");
    }
}
