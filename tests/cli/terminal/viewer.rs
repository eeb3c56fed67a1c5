//! The viewer, where it meets a terminal.

use serde_json::json;

use super::{IDLE, Terminal, prompt};
use crate::support::{KEY, Project, Reply, Text, wait_until};
use crate::viewer::Client;

/// Makes `$BROWSER` a script that writes its address to the file `opened`.
fn with_browser(mut project: Project) -> Project {
    project.write("browser", r#"echo "$1" > opening; mv opening opened"#);
    project.set("BROWSER", "sh browser");
    project
}

fn opened_address(project: &Project) -> String {
    wait_until("the browser starts", || project.path("opened").exists());
    project.read("opened").trim().into()
}

#[test]
fn trace_open_shows_a_steering_message_in_its_place_and_no_key() {
    let wait = json!({"command": "touch begun; until test -e gate; do sleep 0.02; done"});
    let project = with_browser(Project::with_model(move |request| {
        if request.body.to_string().contains("begun") {
            Reply::text("all done")
        } else {
            Reply::call("execute", wait.clone())
        }
    }));
    let mut terminal = prompt(&project, "shell: true", &["--yes"]);
    terminal.enter(&format!("use {KEY}")).sees("execute");
    wait_until("the command runs", || project.path("begun").exists());
    terminal.enter("wrong folder").sees("steering: wrong folder");
    project.write("gate", "");
    terminal.sees("all done").sees(IDLE).enter("/trace open").sees("Opened");

    let address = opened_address(&project);
    let page = std::fs::read_to_string(address.strip_prefix("file://").unwrap()).unwrap();
    page.has("use [redacted]").lacks(KEY);
    let rows = page.split(r#""kind":""#).skip(1);
    let kinds: Vec<_> = rows.filter_map(|row| row.split('"').next()).collect();
    assert_eq!(kinds, ["agent", "model", "tool", "message", "model"]);
    page.has("<dd>wrong folder</dd>");
}

#[test]
fn trace_open_says_when_there_is_nothing_to_show() {
    let project = with_browser(Project::new());
    prompt(&project, "", &[]).enter("/trace open").sees("nothing of this session has been saved");
}

#[test]
fn at_a_terminal_a_reply_needs_the_folder_to_be_trusted() {
    let project = with_browser(Project::new());
    project.card("flow", "type: chain\nsequence:\n  - approve: Go?\n  - run: touch ran");
    project.run(&["run", "flow", "--session-id", "s"]).fails(4);
    let _terminal = Terminal::open(&project, &["ui"]);
    let viewer = Client::launched_at(&opened_address(&project));
    let question = viewer.get("sessions/s")["questions"][0].clone();
    viewer.reply("s", &question, json!("approve")).body.has("fa trust");
    assert!(!project.path("ran").exists());

    project.run(&["trust"]).ok();
    assert_eq!(viewer.reply("s", &question, json!("approve")).status, 204);
    viewer.session_once("s", "ok");
    assert!(project.path("ran").exists());
}
