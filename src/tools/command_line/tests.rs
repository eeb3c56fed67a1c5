use proptest::prelude::*;

use super::*;

fn run(line: &str) -> ShellAction {
    ShellAction::Run(line.split(' ').map(String::from).collect())
}

#[test]
fn every_hidden_command_and_redirect_is_found() {
    for line in [
        "echo a; t'o'uch m",
        "echo \"$(touch m)\"",
        "echo `touch m`",
        "cat <(touch m)",
        "if true; then touch m; fi",
    ] {
        assert!(actions(line).contains(&run("touch m")), "{line}");
    }
    assert_eq!(
        actions("echo a >>log 2>&1 </dev/null"),
        [ShellAction::Write("log".into()), run("echo a")]
    );
}

#[test]
fn what_cannot_be_seen_through_is_opaque() {
    for line in [
        "$CMD x",
        "echo ${x:-$(touch m)}",
        "echo $((x))",
        "cd /; echo >etc/x",
        "echo >$F",
        "echo 'open",
        "cat <<E\n$(a)\nE",
    ] {
        assert!(actions(line).contains(&ShellAction::Opaque), "{line}");
    }
}

#[test]
fn a_number_too_large_for_the_parser_is_opaque_only_where_it_would_be_parsed() {
    for line in
        ["echo 1700000000000>log", "echo $(cat 23333333333333>&2)", "ls ~+99999999999999999999"]
    {
        assert!(actions(line).contains(&ShellAction::Opaque), "{line}");
    }
    let apart = actions("echo 1700000000000 >log '1700000000000>'");
    assert_eq!(apart, [ShellAction::Write("log".into()), run("echo 1700000000000 1700000000000>")]);
}

#[test]
fn wrappers_are_seen_through() {
    for line in ["/bin/rm x", "A=1 sudo -u me rm x", "bash -euo pipefail -c 'true; rm x'"] {
        let [ShellAction::Run(words)] = &actions(line)[..] else { panic!("{line}") };
        assert!(indirect_actions(words).contains(&run("rm x")), "{line}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(2000))]
    #[test]
    fn a_command_after_any_text_is_found_or_swallowed_by_it(before in r#"(echo |9999999999|[a ;&|<>$(){}`'"é~]){0,12}"#) {
        let found = actions(&format!("{before}\ntouch m"));
        let mentions = |action: &ShellAction| matches!(action, ShellAction::Run(words) if words.concat().contains("touch"));
        prop_assert!(found.contains(&ShellAction::Opaque) || found.iter().any(mentions), "{found:?}");
    }
}
