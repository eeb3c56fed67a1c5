//! The server of `fa ui`, from raw sockets. tests/interop drives its page in a browser.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{KEY, PATIENCE, Project, Reply, Running, Text, wait_until};

const GATED: &str = "type: chain\nsequence:\n  - writer\n  - approve: Publish it?\n  - publisher";

/// Talks to a viewer as its page does.
pub struct Client {
    address: String,
    token: String,
}

pub struct Response {
    pub status: u16,
    head: String,
    pub body: String,
}

fn start_viewer(project: &Project) -> (Running, Client) {
    let fa = project.spawn(&["ui", "--no-open"]);
    wait_until("the link is printed", || fa.so_far()[0].contains('\n'));
    let client = Client::at(fa.so_far()[0].trim());
    (fa, client)
}

impl Client {
    pub fn at(link: &str) -> Self {
        let (address, token) =
            link.strip_prefix("http://").unwrap().split_once("/#token=").unwrap();
        Self { address: address.into(), token: token.into() }
    }

    /// Follows the address that a browser was started with, which must then be used up.
    pub fn launched_at(link: &str) -> Self {
        let (address, path) = link.strip_prefix("http://").unwrap().split_once('/').unwrap();
        let stranger = Self { address: address.into(), token: String::new() };
        let visit = |path: &str| stranger.send(&format!("GET /{path}"), &[], "");
        assert_eq!(visit("launch/guess").status, 410);
        let redirect = visit(path);
        let token = redirect.head.lines().find_map(|line| line.strip_prefix("location: /#token="));
        let token = token.unwrap();
        link.lacks(token);

        let second = visit(path);
        assert_eq!(second.status, 410);
        (second.head + &second.body).has("has been used").lacks(token);
        Self { token: token.into(), ..stranger }
    }

    /// HTTP/1.0, so that the body is not chunked and ends with the connection.
    fn send(&self, request: &str, headers: &[&str], body: &str) -> Response {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut text = format!("{request} HTTP/1.0\r\ncontent-type: application/json\r\n");
        if !headers.iter().any(|header| header.starts_with("host:")) {
            text += &format!("host: {}\r\n", self.address);
        }
        for header in headers {
            text += &format!("{header}\r\n");
        }
        text += &format!("content-length: {}\r\n\r\n{body}", body.len());
        stream.write_all(text.as_bytes()).unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        Response { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    fn authorization(&self) -> String {
        format!("authorization: Bearer {}", self.token)
    }

    fn request(&self, path: &str) -> Response {
        self.send(&format!("GET /api/{path}"), &[&self.authorization()], "")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let response = self.request(path);
        assert_eq!(response.status, 200, "{}", response.body);
        serde_json::from_str(&response.body).unwrap()
    }

    /// The answer once every session has been read.
    fn get_whole(&self, path: &str) -> Value {
        wait_until("the sessions are read", || self.get(path)["unread"] == 0);
        self.get(path)
    }

    pub fn reply(&self, session: &str, question: &Value, reply: Value) -> Response {
        let body = json!({"question": question["id"], "reply": reply}).to_string();
        self.send(&format!("POST /api/sessions/{session}/reply"), &[&self.authorization()], &body)
    }

    /// Waits until the session's last run has this status, and returns the session.
    #[track_caller]
    pub fn session_once(&self, session: &str, status: &str) -> Value {
        let mut found = Value::Null;
        wait_until(&format!("the run is {status}"), || {
            found = self.get(&format!("sessions/{session}"));
            found["runs"].as_array().unwrap().last().is_some_and(|run| run["status"] == status)
        });
        found
    }
}

fn run_named(project: &Project, session: &str, agent: &str, message: &str) -> Running {
    project.spawn(&["go", "--session-id", session, "--agent", agent, "-m", message])
}

fn column(rows: &Value, name: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

fn gated_project() -> Project {
    let project = Project::new();
    project.agents(&["writer", "publisher"]).card("flow", GATED);
    project
}

#[test]
fn data_needs_the_token_and_other_sites_are_refused() {
    let project = gated_project();
    run_named(&project, "s", "flow", "private words").wait().fails(4);
    let (fa, viewer) = start_viewer(&project);
    let token = viewer.authorization();
    for request in [
        "GET /api/about",
        "GET /api/sessions",
        "GET /api/sessions/s",
        "GET /api/sessions/s/runs/1",
        "GET /api/sessions/s/runs/1/plan",
        "GET /api/sessions/s/runs/1/steps/1",
        "GET /api/compare/s/1/s/1",
        "GET /api/diff/s/1/s/1",
        "GET /api/spend",
        "GET /api/cards",
        "POST /api/sessions/s/reply",
    ] {
        let status = |headers: &[&str]| viewer.send(request, headers, "").status;
        assert_eq!(status(&[]), 401, "{request}");
        assert_eq!(status(&["authorization: Bearer guess"]), 401, "{request}");
        assert_eq!(status(&[&token, "host: elsewhere.example"]), 403, "{request}");
        assert_eq!(status(&[&token, "origin: http://127.0.0.1:1"]), 403, "{request}");
        assert_eq!(status(&[&token, "origin: null"]), 403, "{request}");
        assert_eq!(
            status(&[&token]),
            if request.starts_with("GET") { 200 } else { 400 },
            "{request}"
        );
    }
    let page = viewer.send("GET /", &[], "");
    page.head.has("default-src 'none'").has("frame-ancestors 'none'");
    page.body.lacks(&viewer.token).lacks("private words");
    fa.stop(Signal::INT).ok();
}

#[test]
fn only_a_session_of_this_folder_can_be_named() {
    let project = gated_project();
    run_named(&project, "s", "writer", "x").wait().ok();
    let journal = project.read(".fast-agent/sessions/s/journal.jsonl");
    project.write(".fast-agent/journal.jsonl", &journal).write("other/journal.jsonl", &journal);
    let (_fa, viewer) = start_viewer(&project);
    for path in ["%2E%2E", "..%2F..%2Fother", "latest", "s/runs/2", "s/runs/1/steps/1.9"] {
        assert_eq!(viewer.request(&format!("sessions/{path}")).status, 404, "{path}");
    }
}

#[test]
fn a_port_that_is_taken_is_a_clear_error() {
    let project = Project::new();
    let (_fa, viewer) = start_viewer(&project);
    let port = viewer.address.rsplit(':').next().unwrap();
    project.run(&["ui", "--no-open", "--port", port]).fails(2).has("leave out --port");
}

#[test]
fn a_step_is_seen_while_its_model_answers_and_a_crash_is_not_running() {
    let project = Project::with_model(|request| match request.agent() {
        "slow" => Reply::hang(),
        _ => Reply::echo(request),
    });
    project.agents(&["quick", "slow"]).card("flow", "type: chain\nsequence: [quick, slow]");
    let running = run_named(&project, "s", "flow", "x");
    wait_until("the slow model is asked", || project.callers().len() == 2);
    let (_fa, viewer) = start_viewer(&project);
    let steps = || viewer.get("sessions/s/runs/1");
    wait_until("the slow step is seen", || steps()[3]["name"] == "slow");
    assert_eq!(column(&steps(), "status"), json!(["unfinished", "ok", "ok", "unfinished"]));
    let session = viewer.session_once("s", "running");
    assert_eq!(viewer.get_whole("sessions")["sessions"][0]["status"], "running");
    let unchanged = format!("sessions/s?version={}", session["version"].as_str().unwrap());
    assert_eq!(viewer.request(&unchanged).status, 204);

    let _killed = running.stop(Signal::KILL);
    viewer.session_once("s", "unfinished");
    wait_until("the list agrees", || {
        viewer.get("sessions")["sessions"][0]["status"] == "unfinished"
    });
}

#[test]
fn a_line_that_is_half_written_is_read_once_it_is_whole() {
    let project = gated_project();
    run_named(&project, "s", "writer", "x").wait().ok();
    let whole = std::fs::read(project.journal()).unwrap();
    let (start, rest) = whole.split_at(whole.len() - 20);
    std::fs::write(project.journal(), start).unwrap();
    let (_fa, viewer) = start_viewer(&project);
    assert_eq!(viewer.session_once("s", "unfinished")["warnings"], json!([]));
    let mut journal = std::fs::File::options().append(true).open(project.journal()).unwrap();
    journal.write_all(rest).unwrap();
    assert_eq!(viewer.session_once("s", "ok")["warnings"], json!([]));
    assert_eq!(std::fs::read(project.journal()).unwrap(), whole);
}

#[test]
fn waiting_sessions_come_first_and_a_fork_is_not_paid_twice() {
    let project = gated_project();
    run_named(&project, "held", "flow", "Apples").wait().fails(4);
    run_named(&project, "done", "writer", "Pears and plums").wait().ok();
    let fork = project.run(&["session", "fork", "done"]).ok();
    project.write(".fast-agent/sessions/newer/journal.jsonl", "{\"format\": 99}\n");
    let (_fa, viewer) = start_viewer(&project);
    let ids =
        |query: &str| column(&viewer.get_whole(&format!("sessions?{query}"))["sessions"], "id");
    assert_eq!(ids("limit=1"), json!(["held"]));
    assert_eq!(ids("search=PLUMS+pears"), json!([fork, "done"]));
    assert_eq!(ids("agent=flow"), json!(["held"]));
    assert_eq!(ids("status=failed"), json!(["newer"]));

    let spend = viewer.get_whole("spend?days=2");
    assert_eq!(spend["total"]["calls"], 2);
    assert_eq!(column(&spend["agents"], "name"), json!(["writer"]));
}

#[test]
fn an_edit_is_journaled_by_a_resume_and_only_for_the_question_that_was_shown() {
    let project = gated_project();
    run_named(&project, "s", "flow", "first").wait().fails(4);
    let (_fa, viewer) = start_viewer(&project);
    let stale = viewer.get("sessions/s")["questions"][0].clone();
    assert_eq!(stale["input"]["text"], "writer(first)");

    // Another journal takes its place, in the same inode.
    run_named(&project, "other", "flow", "the second").wait().fails(4);
    let other = project.read(".fast-agent/sessions/other/journal.jsonl");
    project.write(".fast-agent/sessions/s/journal.jsonl", other);
    let refused = viewer.reply("s", &stale, json!("approve"));
    assert_eq!(refused.status, 409);
    refused.body.has("no longer waiting");

    let question = viewer.get("sessions/s")["questions"][0].clone();
    assert_eq!(viewer.reply("s", &question, json!({"answer": "@edited --yes"})).status, 204);
    viewer.session_once("s", "ok");
    let detail = viewer.get("sessions/s/runs/1/steps/1");
    let answer = detail["steps"]["1"]["output"].as_u64().unwrap() as usize;
    assert_eq!(detail["texts"][answer]["text"], "publisher(@edited --yes)");
    assert_eq!(viewer.reply("s", &question, json!("approve")).status, 409);
}

#[test]
fn a_reply_goes_on_under_the_runs_budget_and_the_folders_trust() {
    let project = gated_project();
    project.card("shell", "type: chain\nsequence:\n  - approve: Go?\n  - run: touch ran");
    let capped =
        ["go", "--session-id", "capped", "--agent", "flow", "-m", "x", "--budget-calls", "1"];
    project.run(&capped).fails(4);
    run_named(&project, "shell", "shell", "x").wait().fails(4);
    let (_fa, viewer) = start_viewer(&project);
    let approve = |session: &str| {
        let question = viewer.get(&format!("sessions/{session}"))["questions"][0].clone();
        viewer.reply(session, &question, json!("approve"))
    };
    assert_eq!(approve("capped").status, 204);
    viewer.session_once("capped", "budget");
    assert_eq!(project.callers(), ["writer"]);

    project.run(&["trust", "--revoke"]).ok();
    approve("shell").body.has("not trusted");
    assert_eq!(viewer.session_once("shell", "waiting")["questions"][0]["question"], "Go?");
    assert!(!project.path("ran").exists());
}

#[test]
fn items_are_labelled_and_a_failure_that_a_resume_skips_is_still_shown() {
    let project = gated_project();
    let steps = r#"type: chain
sequence:
  - run: 'read n; test "$n" != 2'
    for_each: '[{"n": 1, "name": "one"}, {"n": 2, "name": "two"}]'
    input: "{{ item.n }}"
    on_error: continue
  - approve: Go on?"#;
    project.card("each", steps);
    project.run(&["run", "each", "--session-id", "s"]).fails(4);
    project.run(&["--resume", "s", "--approve"]).ok();
    let (_fa, viewer) = start_viewer(&project);
    let rows = viewer.get("sessions/s/runs/1");
    assert_eq!(column(&rows, "item"), json!([null, null, "1 · one", "2 · two", null]));
    assert_eq!(column(&rows, "tolerated"), json!([null, null, null, true, null]));
}

#[test]
fn a_redo_is_compared_with_the_run_that_it_replaced() {
    let project = gated_project();
    project.card("both", "type: chain\nsequence: [writer, publisher]");
    run_named(&project, "s", "both", "x").wait().ok();
    project.card_saying("publisher", "", "printer");
    project.run(&["--resume", "s", "--redo", "publisher"]).ok();
    let (_fa, viewer) = start_viewer(&project);
    let changes = column(&viewer.get("compare/s/1/s/2"), "changes");
    assert_eq!(changes, json!([["answer"], [], [], ["instruction", "answer"], ["answer"]]));
    let fields = viewer.get("diff/s/1/s/2?left=1.2&right=2.2");
    let pieces =
        json!([{"side": "left", "text": "publisher"}, {"side": "right", "text": "printer"}]);
    assert_eq!(fields[0], json!({"name": "instruction", "pieces": pieces}));
}

#[test]
fn cards_come_with_their_findings_and_an_edited_chain_gives_no_plan() {
    let project = gated_project();
    project.card("typo", "type: chain\nsequence: [writter]").card_saying("leaky", "", KEY);
    run_named(&project, "s", "flow", "x").wait().fails(4);
    let (_fa, viewer) = start_viewer(&project);
    let catalogue = viewer.get("cards");
    catalogue["errors"].to_string().has("writter");
    catalogue.to_string().lacks(KEY);
    assert_eq!(catalogue["broken"], json!(["typo"]));
    let plan = viewer.get("sessions/s/runs/1/plan");
    assert_eq!(column(&plan["flow"]["steps"], "name"), json!(["writer", "approve", "publisher"]));
    project.card("flow", &format!("{GATED}\n  - writer"));
    assert_eq!(viewer.get("sessions/s/runs/1/plan"), json!({}));
}
