//! The journal on bad days, and journals from other days.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::{KEY, Project, Reply, Text, fixture};

fn after_one_turn() -> (Project, String) {
    let project = Project::new();
    project.card("pal", "").ask("pal", "one").ok();
    let journal = fs::read_to_string(project.journal()).unwrap();
    (project, journal)
}

#[test]
fn it_is_private_ignored_by_git_and_starts_with_its_format() {
    let (project, journal) = after_one_turn();
    assert!(journal.starts_with(r#"{"type":"session","format":1,"#));
    assert_eq!(project.journal().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(project.read(".fast-agent/sessions/.gitignore"), "*\n");
}

#[test]
fn a_later_turn_only_appends_and_never_stores_the_history_again() {
    let (project, before) = after_one_turn();
    project.run(&["--resume", "-m", "two"]).ok();
    let after = fs::read_to_string(project.journal()).unwrap();
    after.strip_prefix(&before).unwrap().has("pal(two)").lacks("pal(one)");
}

#[test]
fn a_torn_line_is_reported_and_the_next_record_starts_on_a_fresh_one() {
    let (project, journal) = after_one_turn();
    fs::write(project.journal(), journal + r#"{"type":"mess"#).unwrap();
    project.run(&["--resume", "-m", "two"]).fails(0).has("damaged line");
    project.run(&["--resume", "-m", "three"]).ok();
    assert_eq!(project.requests()[2].texts(), ["one", "pal(one)", "two", "pal(two)", "three"]);
}

#[test]
fn records_after_a_damaged_line_are_kept() {
    let (project, journal) = after_one_turn();
    let (first, rest) = journal.split_once('\n').unwrap();
    fs::write(project.journal(), [first.as_bytes(), b"\n\0\xff\0\n", rest.as_bytes()].concat())
        .unwrap();
    let output = project.run(&["--resume"]);
    assert_eq!((&*output.ok(), project.requests().len()), ("pal(one)", 1));
    output.stderr.has("damaged line 2");
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_was() {
    let (project, journal) = after_one_turn();
    let newer = journal.replacen(r#""format":1"#, r#""format":99"#, 1) + "unfinished";
    fs::write(project.journal(), &newer).unwrap();
    for arguments in
        [&["--resume", "-m", "two"][..], &["--replay", "latest"], &["trace"], &["session", "fork"]]
    {
        project.run(arguments).fails(2).has("newer fa");
    }
    assert_eq!(fs::read_to_string(project.journal()).unwrap(), newer);
}

#[test]
fn the_answer_is_delivered_even_when_nothing_can_be_saved() {
    let project = Project::new();
    // Permissions would not stop root.
    project.write(".fast-agent/sessions", "in the way").card("pal", "");
    let output = project.ask("pal", "one");
    assert_eq!(output.ok(), "pal(one)");
    assert_eq!(output.stderr.matches("cannot save the session").count(), 1, "{}", output.stderr);
}

#[test]
fn no_key_is_written_however_it_gets_into_the_conversation() {
    let project = Project::with_model(|request| {
        Reply::in_turn(
            request,
            &[("execute", json!({"command": "cat .fast-agent/*.secrets.yaml"}))],
        )
    });
    let [from_file, from_card] = ["gsk-from-the-file-0123456789", "sk-from-the-card-0123456789"];
    project.write(".fast-agent/fast-agent.secrets.yaml", format!("groq: {{api_key: {from_file}}}"));
    project.card("pal", &format!("shell: true\napi_key: {from_card}"));
    let message = format!("Are {KEY} and {from_card} mine?");
    project.run(&["--agent", "pal", "--results", "out.json", "-m", &message]).ok();
    for written in [fs::read_to_string(project.journal()).unwrap(), project.read("out.json")] {
        written.has("groq").lacks(KEY).lacks(from_file).lacks(from_card);
    }
}

#[test]
fn nothing_is_saved_when_that_is_asked_for() {
    let project = Project::new();
    project.run(&["--no-home", "-m", "hi"]).ok();
    assert_eq!(fs::read_dir(&project.workspace).unwrap().count(), 0);
    project.config("session_history: false").run(&["-m", "hi"]).ok();
    assert!(!project.path(".fast-agent/sessions").exists());
}

/// tests/fixtures/format-1 must never be recorded again: it stands for the journals that users have.
mod format_1 {
    use super::*;

    const ANSWER: &str = "Tea is served at four.";

    fn opened(script: fn(&crate::support::Request) -> Reply) -> Project {
        let project = Project::with_model(script);
        let read = |name: &str| fs::read(fixture("format-1").join(name)).unwrap();
        for name in ["desk", "panel", "reader", "absent", "editor"] {
            let card = format!("agent-cards/{name}.md");
            project.write(&format!(".fast-agent/{card}"), read(&card));
        }
        project.write(".fast-agent/sessions/old/journal.jsonl", read("journal.jsonl"));
        project
    }

    #[test]
    fn opens_and_traces() {
        let project = opened(Reply::echo);
        let output = project.run(&["session", "show", "old"]);
        output.ok().has("When is tea?").has(ANSWER);
        assert_eq!(output.stderr, "");
        let trace = project.run(&["trace", "old", "--format", "json"]).json(0);
        assert_eq!(trace["usage"]["output_tokens"], 30);
        trace.to_string().has("read_text_file").has("The notice will say.").has("away today");
    }

    #[test]
    fn replays() {
        let project = opened(Reply::echo);
        assert_eq!(project.run(&["--replay", "old"]).ok(), ANSWER);
        assert!(project.requests().is_empty());
    }

    #[test]
    fn resumes_where_it_was_cut() {
        let project = opened(|_| Reply::text("At four."));
        let journal = fs::read_to_string(project.journal()).unwrap();
        fs::write(project.journal(), &journal[..journal.rfind(r#"{"type":"model""#).unwrap()])
            .unwrap();
        assert_eq!(project.run(&["--resume", "old"]).ok(), "At four.");
        assert_eq!(project.callers(), ["editor"]);
    }

    #[test]
    fn continues_with_its_histories() {
        let project = opened(Reply::echo);
        project.run(&["--resume", "old", "--agent", "reader", "-m", "Where?"]).ok();
        let sent = format!("{:?}", project.requests()[0].items);
        sent.has("When is tea?").has("signed:The notice will say.").has("Tea: 16:00");
    }
}
