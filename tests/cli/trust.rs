//! What needs a person's trust besides new code: lifting an `ask`, and losing a safeguard.

use std::process::Command;

use serde_json::json;

use crate::shell::{execute, obedient};
use crate::support::{Project, Text};

const TOUCH: &str = r#"[["execute", {"command": "touch made"}]]"#;
const USER_CONFIG: &str = "../home/.config/fa/fast-agent.yaml";
const ASK: &str = "permissions: {ask: [execute]}";
const ALLOW: &str = "permissions: {allow: [execute]}";

fn lifts_only_with_trust(project: &Project) {
    project.run(&["-m", TOUCH]).fails(0).has("fa trust");
    assert!(!project.path("made").exists());
    project.run(&["--trust", "-m", TOUCH]).ok().has("exit code 0");
    project.run(&["trust"]).ok();
    execute(project, "true").has("exit code 0");
}

#[test]
fn the_users_secrets_file_is_theirs_as_their_config_is() {
    let secrets = "../home/.config/fa/fast-agent.secrets.yaml";
    lifts_only_with_trust(obedient().write(secrets, ASK).config(ALLOW));

    let project = Project::new();
    project.write(secrets, "generic: {base_url: 'https://models.example/v1'}");
    let output = project.run(&["trust"]);
    (output.ok() + &output.stderr).lacks("models.example");
}

#[test]
fn a_project_lifts_the_users_ask_only_with_trust() {
    lifts_only_with_trust(obedient().write(USER_CONFIG, ASK).config(ALLOW));
}

#[test]
fn a_packs_config_lifts_the_projects_ask_only_with_trust() {
    let project = obedient();
    project.write(".fast-agent/card-packs/kit/fast-agent.yaml", ALLOW);
    lifts_only_with_trust(project.config(ASK));
}

#[test]
fn a_card_needs_trust_for_that_only_if_a_pack_installed_it() {
    let project = obedient();
    project.config(ASK).card("pal", &format!("shell: true\n{ALLOW}"));
    execute(&project, "true").has("exit code 0");
    let record = json!({"format": 1, "name": "kit", "files": {"agent-cards/pal.md": ""}});
    project.write(".fast-agent/installed/card-packs/kit.json", record.to_string());
    lifts_only_with_trust(&project);
}

#[test]
fn a_record_with_no_safeguards_in_it_still_counts() {
    let project = obedient();
    project.write(USER_CONFIG, ASK).config(ALLOW).run(&["trust"]).ok();
    let mut records = project.path("../home/.local/share/fa/trust").read_dir().unwrap();
    // The SHA-256 of "let any agent do this without asking\0execute".
    let trusted = "98918dc32498c1cf4f762e951fb4f591b96b456e25ecdcfab15b405da7aa80c3";
    let record = json!({"workspace": project.workspace, "trusted": [trusted], "declined": false});
    std::fs::write(records.next().unwrap().unwrap().path(), record.to_string()).unwrap();
    execute(&project, "true").has("exit code 0");
}

#[test]
fn a_damaged_record_does_not_undo_a_refusal() {
    let project = obedient();
    project.config(ALLOW).run(&["trust", "--revoke"]).ok();
    let mut records = project.path("../home/.local/share/fa/trust").read_dir().unwrap();
    std::fs::write(records.next().unwrap().unwrap().path(), "{").unwrap();
    project.run(&["-m", "[]"]).fails(2).has("not trusted");
}

#[test]
fn a_lost_safeguard_is_reported_until_it_is_trusted() {
    for (before, after, named) in [
        ("permissions: {deny: ['execute(rm *)']}", "", "deny: execute(rm *)"),
        (ASK, "permissions: {deny: [edit_file]}", "ask: execute"),
        (
            "hooks: [{event: before_tool, run: exit 2}]",
            "hooks: [{event: before_tool, run: exit 2, when: {agent: other}}]",
            "before_tool",
        ),
    ] {
        let project = obedient();
        project.config(before).run(&["-m", "[]"]).fails(0).lacks("safeguard");
        project.config(after).run(&["-m", "[]"]).fails(0).has("lost a safeguard").has(named);
        project.run(&["trust", "--show"]).ok().has(named).has("not been trusted");
        project.run(&["trust"]).ok();
        project.run(&["-m", "[]"]).fails(0).lacks("safeguard");
    }
}

#[test]
fn a_deleted_card_and_another_config_lose_nothing() {
    let project = obedient();
    project.config(ASK).card("old", ASK).run(&["-m", "[]"]).ok();
    std::fs::remove_file(project.path(".fast-agent/agent-cards/old.md")).unwrap();
    project.run(&["-m", "[]"]).fails(0).lacks("safeguard");
    project
        .write("other.yaml", "")
        .run(&["-c", "other.yaml", "-m", "[]"])
        .fails(0)
        .lacks("safeguard");
}

#[test]
fn a_sandboxed_command_that_loosens_the_settings_stops_later_runs() {
    for line in [
        "echo 'shell_execution: {sandbox: off}' > fast-agent.yaml",
        "(cat *.config.yaml; echo 'hooks: [{event: before, run: touch ../outside}]') > fast-agent.yaml",
    ] {
        let project = obedient();
        // The sandbox protects this file, but a command can add one that takes precedence.
        project.write("fastagent.config.yaml", "shell_execution: {sandbox: workspace}\n");
        let output = project.run(&["-m", &json!([["execute", {"command": line}]]).to_string()]);
        if !crate::permissions::has_landlock() {
            output.fails(2).has("Landlock");
            continue;
        }
        output.fails(0).has("settings changed").has("fast-agent.yaml");
        project.run(&["-m", "[]"]).fails(2).has("not trusted");
        assert!(!project.path("../outside").exists());
        project.run(&["trust"]).ok();
        project.run(&["-m", "[]"]).ok();
    }
}

#[test]
fn git_ignores_the_secrets_file_however_its_folder_came_to_be() {
    const USUAL: &str = ".fast-agent/fast-agent.secrets.yaml";
    for (earlier, command, file) in [
        ("README", &["-m", "x"][..], USUAL),
        ("README", &["model", "setup", "passthrough"], USUAL),
        (".fast-agent/.gitignore", &["init"], USUAL),
        (".fast-agent/.gitignore", &["-m", "x"], USUAL),
        ("fastagent.secrets.yaml", &["-m", "x"], "fastagent.secrets.yaml"),
    ] {
        let project = Project::new();
        let git = |arguments: &[&str]| {
            let mut git = Command::new("git");
            git.args(arguments).current_dir(&project.workspace).env_clear();
            git.envs(&project.variables).output().unwrap().status.success()
        };
        assert!(git(&["init", "-q"]));
        project.write(earlier, "# mine").run(command).ok();
        assert!(git(&["check-ignore", file]), "{command:?}");
        project.read(earlier).has("# mine");
    }
}
