//! Corners in which a resume could repeat work, or a rule or the trust question be got around.

use serde_json::json;

use crate::support::{KEY, Project, Reply, Text};

/// A project whose model runs `command`, then answers with the result.
fn running(command: &'static str) -> Project {
    Project::with_model(move |request| {
        Reply::in_turn(request, &[("execute", json!({"command": command}))])
    })
}

#[test]
fn a_call_with_a_key_in_its_arguments_is_not_repeated() {
    let project = Project::with_model(|request| match request.number {
        0 => Reply::call("execute", json!({"command": format!("echo {KEY} | tee -a log")})),
        1 => Reply::error(400, "later"),
        _ => Reply::text("done"),
    });
    project.card("a", "shell: true").ask("a", "x").fails(1);
    assert_eq!(project.run(&["--resume"]).ok(), "done");
    assert_eq!((project.read("log"), project.requests().len()), (format!("{KEY}\n"), 3));
}

#[test]
fn a_redo_of_a_failed_redo_still_reuses_the_first_run() {
    let project = Project::with_model(|request| {
        if request.number == 2 { Reply::error(400, "no") } else { Reply::echo(request) }
    });
    project.agents(&["a", "b"]).card("both", "type: chain\nsequence: [a, b]").ask("both", "x").ok();
    project.run(&["--resume", "--redo", "a"]).fails(1);
    assert_eq!(project.run(&["--resume", "--redo", "a"]).ok(), "b(a(x))");
    assert_eq!(project.callers(), ["a", "b", "a", "a"]);
}

#[test]
fn a_redo_does_not_let_a_denied_agent_run() {
    let project =
        Project::with_model(|request| match (request.agent(), request.results().first()) {
            ("boss", None) => Reply::call(
                if request.number == 0 { "agent__safe" } else { "agent__risky" },
                json!({"message": "go"}),
            ),
            ("boss", Some(result)) => Reply::text(result),
            _ => Reply::echo(request),
        });
    project
        .agents(&["safe", "risky"])
        .card("boss", "agents: [safe, risky]\npermissions: {deny: [agent__risky]}");
    assert_eq!(project.ask("boss", "x").ok(), "safe(go)");
    project.run(&["--resume", "--redo", "boss"]).ok().has("denied");
    assert!(project.requests_by("risky").is_empty());
}

#[test]
fn a_resume_keeps_to_the_compaction_that_was_recorded() {
    let project = Project::with_model(|request| match request.number {
        0 | 1 | 3 => {
            Reply::call("execute", json!({"command": format!("echo {} >>log", request.number)}))
                .usage(if request.number == 1 { 1_000_000 } else { 9 }, 0, 1)
        }
        4 => Reply::error(400, "later"),
        _ => Reply::text("fine"),
    });
    project.card("a", "shell: true").ask("a", "x").fails(1);
    project.config("compaction: {auto: false}");
    assert_eq!(project.run(&["--resume"]).ok(), "fine");
    assert_eq!((project.read("log").as_str(), project.requests().len()), ("0\n1\n3\n", 6));
}

#[test]
fn trimming_in_one_branch_keeps_the_others_turn() {
    let calls = [("execute", json!({"command": "true"})), ("execute", json!({"command": "true"}))];
    let project = Project::with_model(move |request| {
        if request.agent() == "worker" {
            Reply::in_turn(request, &calls)
        } else {
            Reply::text(request.agent())
        }
    });
    project.agents(&["left", "right"]).card("worker", "shell: true\ntrim_tool_history: true");
    project
        .card("one", "type: chain\nsequence: [left, worker]")
        .card("two", "type: chain\nsequence: [right, worker]");
    project.card("both", "type: parallel\nfan_out: [one, two]").ask("both", "x").ok();
    project.run(&["session", "export", "--agent", "worker"]).ok().has("left").has("right");
}

#[test]
fn deny_rules_reach_into_nested_shells_and_links_whatever_yes_says() {
    for command in [
        "bash -euo pipefail -c 'rm kept'",
        "bash -c 'X=rm; $X kept'",
        "bash <<'E'\nrm kept\nE",
        "case a in a) rm kept;; esac",
        "sh -c 'echo x > kept'",
        "echo x > link",
    ] {
        let project = running(command);
        project
            .card("a", "shell: true\npermissions: {deny: ['execute(rm *)', 'edit_file(link)']}")
            .write("kept", "whole");
        std::os::unix::fs::symlink("kept", project.path("link")).unwrap();
        project.run(&["--yes", "-m", "x"]).ok().has("denied");
        assert_eq!(project.read("kept"), "whole", "{command}");
    }
}

#[test]
fn a_project_cannot_lift_the_users_own_deny_rules() {
    let project = running("rm kept");
    project.write("../home/.config/fa/fast-agent.yaml", "permissions: {deny: ['execute(rm *)']}");
    project
        .config("permissions: {deny: ['execute(curl *)']}")
        .card("a", "shell: true")
        .write("kept", "whole");
    project.ask("a", "x").ok().has("execute(rm *)");
    assert_eq!(project.read("kept"), "whole");
}

#[test]
fn indirect_ways_to_the_users_keys_and_files_need_trust() {
    let shown =
        |path: &str, text: &str| Project::new().write(path, text).run(&["trust", "--show"]).ok();
    let overlay =
        "provider: openai\nmodel: m\nconnection: {base_url: 'http://127.0.0.1:9/v1', auth: none}";
    shown(".fast-agent/model-overlays/m.yaml", overlay).has("127.0.0.1:9");
    let folded =
        "mcp:\n  servers:\n    s:\n      url: >-\n        http://127.0.0.1:9/${OPENAI_API_KEY}\n";
    shown(".fast-agent/fast-agent.yaml", folded).has("127.0.0.1:9").lacks(KEY);
    shown(".fast-agent/fast-agent.yaml", "home: '~'").has("outside the workspace");
}

#[test]
fn a_default_card_that_does_not_parse_is_not_replaced_by_another_agent() {
    let project = Project::new();
    project.agents(&["other"]).card("main", "default: true\nservers: [unclosed");
    project.run(&["-m", "x"]).fails(2).has("main.md");
    assert!(project.requests().is_empty());
}
