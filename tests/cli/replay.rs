//! `--replay` runs a recording against today's cards, and touches nothing.

use std::fs;

use serde_json::json;

use crate::support::{Project, Reply, Text};

const FLOW: &str = "type: chain\ndefault: true\nsequence: ";

/// A recorded chain that used an MCP server and the shell. Its keys and its server are gone.
fn recorded() -> Project {
    let mut project = Project::with_model(|request| match request.agent() {
        "fetch" => {
            let calls = [
                ("kit__echo", json!({"text": "ore"})),
                ("execute", json!({"command": "echo once >> effects"})),
            ];
            Reply::in_turn(request, &calls)
        }
        _ => Reply::text("ingot"),
    });
    project
        .mcp(&[], "")
        .card("fetch", "servers: [kit]\nshell: true")
        .write("style.txt", "Be brief.");
    project.card_saying("smelt", "", "smelt\n{{file:style.txt}}\n{{env}} {{currentDate}}");
    project.card("flow", &format!("{FLOW}[fetch, smelt]")).run(&["-m", "dig"]).ok();
    project.unset("OPENAI_API_KEY").unset("FAST_AGENT_MODEL").mcp(&["broken"], "");
    project
}

#[track_caller]
fn difference(project: &Project) -> String {
    let result = project.run(&["--replay", "latest", "--output-format", "json"]).json(1);
    assert_eq!(result["status"], "replay_mismatch");
    assert_eq!(project.requests().len(), 4);
    result["error"].as_str().unwrap().into()
}

#[test]
fn an_unchanged_project_replays_with_no_key_server_or_effect() {
    let project = recorded();
    let before = (fs::read(project.journal()).unwrap(), project.read("pids"));
    assert_eq!(project.run(&["--replay", "latest"]).ok(), "ingot");
    assert_eq!((fs::read(project.journal()).unwrap(), project.read("pids")), before);
    assert_eq!((&*project.read("effects"), project.requests().len()), ("once\n", 4));
}

#[test]
fn a_journal_replays_in_another_folder() {
    let mut project = recorded();
    fs::copy(project.journal(), project.path("recording.jsonl")).unwrap();
    fs::remove_dir_all(project.path(".fast-agent/sessions")).unwrap();
    let clone = project.workspace.with_file_name("clone");
    fs::rename(&project.workspace, &clone).unwrap();
    project.workspace = clone;
    assert_eq!(project.run(&["--replay", "recording.jsonl"]).ok(), "ingot");
    assert!(!project.path(".fast-agent/sessions").exists());
}

#[test]
fn a_changed_instruction_is_shown_as_a_diff() {
    let project = recorded();
    project.card_saying("fetch", "servers: [kit]\nshell: true", "gather");
    difference(&project).has("step 1.1.1 (`fetch`)").has("-fetch").has("+gather");
}

#[test]
fn a_changed_include_is_a_difference() {
    let project = recorded();
    difference(project.write("style.txt", "Be wordy.")).has("`smelt`").has("+Be wordy.");
}

#[test]
fn a_changed_model_setting_or_tool_is_a_difference() {
    for (fields, shown) in [
        ("shell: true\nmodel: generic.other", "generic.other"),
        ("shell: true\nrequest_params: {temperature: 0.5}", "temperature"),
        ("shell: false", "shell"),
    ] {
        let project = recorded();
        project.card("fetch", &format!("servers: [kit]\n{fields}"));
        difference(&project).has("`fetch`").has(shown);
    }
}

#[test]
fn a_changed_workflow_is_a_difference() {
    let project = recorded();
    for (sequence, shown) in [
        ("[fetch, smelt, smelt]", "the recording has nothing"),
        ("[fetch]", "no longer happens"),
        ("[smelt, fetch]", "a model call by `fetch`"),
        ("[fetch, smelt]\ncumulative: true", "`smelt`"),
    ] {
        difference(project.card("flow", &format!("{FLOW}{sequence}"))).has(shown);
    }
}

#[test]
fn every_turn_of_a_conversation_is_replayed() {
    let project = Project::new();
    project.agents(&["a", "b"]).ask("a", "one").ok();
    project.run(&["--resume", "--agent", "b", "-m", "two"]).ok();
    assert_eq!(project.run(&["--replay", "latest"]).ok(), "b(two)");
    project.card_saying("a", "", "changed").run(&["--replay", "latest"]).fails(1).has("`a`");
}

#[test]
fn a_file_that_is_no_journal_is_refused() {
    let project = Project::new();
    project
        .write("notes.txt", "hello")
        .run(&["--replay", "notes.txt"])
        .fails(2)
        .has("not a journal");
}
