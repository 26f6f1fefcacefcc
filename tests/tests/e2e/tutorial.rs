//! `docs/tutorial.md`, typed in as a reader would.

mod heavy {
    use std::fs;

    use seif_tests::{Scratch, repo_path};

    /// A text without what differs from run to run: times, the ids of tasks, and where Seif's own
    /// lines fall among the others.
    fn steady(text: &str) -> (Vec<String>, Vec<String>) {
        let line = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            let is_time = |at: usize| words.get(at).is_some_and(|unit| ["ms", "s"].contains(unit));
            let varies = |at: usize| is_time(at) || is_time(at + 1) || words[at].starts_with('[');
            Vec::from_iter((0..words.len()).filter(|&at| !varies(at)).map(|at| words[at])).join(" ")
        };
        text.lines().map(line).partition(|line| line.starts_with("seif: "))
    }

    #[test]
    fn every_command_prints_what_the_page_says() {
        let page = fs::read_to_string(repo_path("docs/tutorial.md")).unwrap();
        let (mut script, mut expected) = (String::from("exec 2>&1\n"), String::new());
        for block in page.split("```").skip(1).step_by(2) {
            let (language, text) = block.split_once('\n').unwrap();
            let mut continues = false;
            for line in text.split_inclusive('\n') {
                let command = if language == "sh" || continues {
                    Some(line)
                } else {
                    line.strip_prefix("$ ")
                };
                continues = line.ends_with("\\\n");
                match command {
                    Some(command) => script += command,
                    None => expected += line,
                }
            }
        }
        assert!(script.contains("seif up") && expected.contains("denied"));
        assert_eq!(steady(&Scratch::new().shell(&script).exits(0).text()), steady(&expected));
    }
}
