//! What a script gives to a run, and what it gets back.

use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Project, Reply, Text};

fn project() -> Project {
    let project = Project::new();
    project.card("pal", "");
    project
}

#[test]
fn piped_input_is_the_message_or_is_added_to_it() {
    let project = project();
    assert_eq!(project.pipe("piped\n", &[]).ok(), "pal(piped)");
    assert_eq!(project.pipe("piped\n", &["-m", "typed"]).ok(), "pal(typed\n\npiped)");
    assert_eq!(project.pipe("piped\n", &["--no-stdin", "-m", "typed"]).ok(), "pal(typed)");
}

#[test]
fn a_silent_pipe_is_skipped_unless_it_is_waited_for() {
    let project = project();
    let mut patient = project.spawn_piped(&["--stdin", "-m", "typed"]);
    let output = project.spawn_piped(&["-m", "typed"]).wait();
    assert_eq!(output.ok(), "pal(typed)");
    output.stderr.has("--stdin");
    patient.child.stdin.take().unwrap().write_all(b"late").unwrap();
    assert_eq!(patient.wait().ok(), "pal(typed\n\nlate)");
}

#[test]
fn bad_usage_exits_with_2() {
    let project = project();
    for arguments in [
        &["go"][..],
        &["-m", " "],
        &["--bogus"],
        &["-t", "0", "-m", "x"],
        &["--no-home", "--home", "x"],
    ] {
        let output = project.run(arguments);
        output.fails(2).has("error");
        assert_eq!(output.stdout, "");
    }
    assert!(project.requests().is_empty());
}

#[test]
fn stdout_holds_only_the_answer_even_when_verbose() {
    let output = project().run(&["-v", "-m", "hi"]);
    assert_eq!(output.stdout, "pal(hi)\n");
    output.stderr.has("pal").has("100 in");
}

#[test]
fn json_output_is_one_object_for_success_and_for_failure() {
    let project = project();
    let result = project.run(&["--output-format", "json", "-m", "hi"]).json(0);
    assert_eq!([&result["status"], &result["text"]], ["ok", "pal(hi)"]);
    assert!(project.journal().parent().unwrap().ends_with(result["session"].as_str().unwrap()));
    let result = project.run(&["--output-format", "json", "--agent", "ghost", "-m", "hi"]).json(2);
    assert_eq!((&result["status"], &result["text"]), (&json!("config_error"), &Value::Null));
    result["error"].to_string().has("ghost");
}

#[test]
fn jsonl_output_is_the_event_stream_and_then_the_result() {
    let lines = project().run(&["--output-format", "jsonl", "-m", "hi"]).ok();
    let events: Vec<Value> =
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let deltas = events.iter().filter(|event| event["type"] == "text");
    assert_eq!(deltas.map(|event| event["text"].as_str().unwrap()).collect::<String>(), "pal(hi)");
    let mut kinds: Vec<_> = events.iter().map(|event| &event["type"]).collect();
    kinds.dedup();
    assert_eq!(
        kinds,
        ["step_started", "model_started", "text", "model_finished", "step_finished", "result"]
    );
}

#[test]
fn a_timeout_exits_with_124_and_the_json_agrees() {
    let project = Project::with_model(|_| Reply::hang());
    let result = project.run(&["-t", "0.3", "--output-format", "json", "-m", "hi"]).json(124);
    assert_eq!(result["status"], "timeout");
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let project = project();
    for format in ["text", "jsonl"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = project.command(&["--output-format", format, "-m", "hi"]);
        let output = command.stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!(
            (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
            (Some(0), "")
        );
    }
}

#[test]
fn several_models_are_compared() {
    let project = Project::with_model(|request| Reply::text(format!("I am {}", request.model)));
    let answer = project.run(&["--models", "generic.left,generic.right", "-m", "who?"]).ok();
    answer.has("## generic.left\n\nI am left").has("## generic.right\n\nI am right");
}

#[test]
fn input_past_32_mib_is_refused_by_name() {
    let project = project();
    let input = vec![b'x'; (32 << 20) + 1];
    project.pipe(&input, &[]).fails(2).has("32 MiB");
    project.write("big.txt", input).run(&["-m", "hi", "-a", "big.txt"]).fails(2).has("32 MiB");
    assert!(project.requests().is_empty());
}

#[test]
fn input_of_32_mib_is_read_but_makes_too_large_a_request() {
    let project = project();
    let output = project.pipe(vec![b'x'; 32 << 20], &["--no-home"]);
    output.fails(1).has("the request is larger than the limit of 32 MiB");
    assert!(project.requests().is_empty());
}

#[test]
fn an_attached_text_file_is_labelled_and_a_missing_one_is_an_error() {
    let project = project();
    project
        .write("main.ts", "let x = 1;")
        .run(&["-m", "see", "-a", "main.ts"])
        .ok()
        .has("main.ts")
        .has("let x");
    project.run(&["-m", "see", "-a", "gone.txt"]).fails(2).has("gone.txt");
}

#[test]
fn an_attachment_that_the_model_cannot_read_is_refused_before_the_call() {
    let project = project();
    project.write("photo.png", b"\x89PNG\r\n\x1a\n\0\0");
    project.run(&["--model", "o3-mini", "-m", "see", "-a", "photo.png"]).fails(2).has("photo.png");
    assert!(project.requests().is_empty());
}

#[test]
fn prompt_files_are_read_in_each_spelling() {
    let project = project();
    let say = |role, text| json!({"role": role, "content": [{"type": "text", "text": text}]});
    let list = json!([say("user", "one"), say("assistant", "two"), say("user", "three")]);
    for (file, text) in [
        ("prompts/upper.txt", "---USER\none\n---ASSISTANT\ntwo\n---USER\nthree\n".into()),
        ("prompts/lower.md", "---user---\none\n---assistant---\ntwo\n---user---\nthree\n".into()),
        ("prompts/list.json", list.to_string()),
        ("prompts/object.json", json!({"messages": list}).to_string()),
    ] {
        project.write(file, text).run(&["-p", file]).ok();
        assert_eq!(project.requests().pop().unwrap().texts(), ["one", "two", "three"], "{file}");
    }
}

#[test]
fn a_prompt_file_includes_files_from_beside_it() {
    let project = project();
    project.write("prompts/data.txt", "figures");
    for text in ["---USER\nsee\n---RESOURCE\ndata.txt\n", "---user---\nsee\n@include data.txt\n"] {
        project
            .write("prompts/ask.txt", text)
            .run(&["-p", "prompts/ask.txt"])
            .ok()
            .has("see")
            .has("figures");
    }
}

#[test]
fn results_are_written_as_fast_agent_reads_them() {
    let project = Project::with_model(|request| {
        Reply::in_turn(request, &[("read_text_file", json!({"path": "a.txt"}))])
    });
    project
        .write("a.txt", "apples")
        .run(&["-x", "--results", "out/history.json", "-m", "read"])
        .ok();
    let history: Value = serde_json::from_str(&project.read("out/history.json")).unwrap();
    let [asked, called, told, answered] = &history["messages"].as_array().unwrap()[..] else {
        panic!("expected four messages: {history:#}")
    };
    assert_eq!(asked["content"], json!([{"type": "text", "text": "read"}]));
    let (id, call) = called["tool_calls"].as_object().unwrap().iter().next().unwrap();
    assert_eq!(call["params"], json!({"name": "read_text_file", "arguments": {"path": "a.txt"}}));
    assert_eq!([&call["method"], &called["stop_reason"]], ["tools/call", "toolUse"]);
    assert_eq!(told["tool_results"][id]["content"][0]["text"], "apples");
    assert_eq!(answered["role"], "assistant");
}
