//! Whatever the user gave is used, or fa says that it was not; and it says what it guessed.

use serde_json::{Value, json};

use crate::support::{JsonServer, Project, Reply, Text};
use crate::workflows::{b_fails, flow};

const LATIN_1: &[u8] = b"caf\xe9 au lait\n";

#[test]
fn a_misspelt_variable_is_refused_and_an_unused_one_is_named_even_quietly_and_in_json() {
    let project = Project::new();
    project.card_saying("a", "", "Write {{words}} words on {{topic}}.");
    project.run(&["-m", "x", "--var", "wrods=5"]).fails(2).has("did you mean `words`");
    assert!(project.requests().is_empty());
    let output = project.run(&["-q", "-m", "x", "--var", "colour=5", "--output-format", "json"]);
    assert_eq!(output.json(0)["warnings"].as_array().unwrap().len(), 3);
    for told in [output.json(0)["warnings"].to_string(), output.stderr] {
        told.has("`colour` is not used").has("--var topic=VALUE");
    }
    let filled = ["-m", "x", "--var", "words=5", "--var", "topic=tea", "--output-format", "json"];
    let output = project.run(&filled);
    assert_eq!(output.json(0).get("warnings"), None);
    assert_eq!(output.stderr, "");
    project.run(&["--resume", "--var", "words=9"]).fails(0).has("the run had finished");
}

#[test]
fn braces_that_are_plainly_text_cost_no_warning_and_check_reports_only_typos() {
    let project = Project::new();
    let text = "Use `{{name}}`, ${{ token }}, {{ user.name }} or \\{{x}}.\n```\n{{y}}\n```";
    project.card_saying("a", "", text);
    assert_eq!(project.run(&["-m", "x"]).fails(0), "");

    project.card_saying("a", "", "{{topic}} {{curentDate}} {{flie:notes.md}}");
    project.run(&["check"]).fails(0).has("`currentDate`").has("`file:`").lacks("--var");
}

#[test]
fn a_flag_that_changes_nothing_is_named() {
    let project = flow("type: chain\nsequence: [a]", Reply::echo);
    project.card("a", "model: passthrough");
    for (flags, warning) in [
        (&["--model", "haiku"][..], "`haiku` is not used by any agent"),
        (&["--base-url", "http://127.0.0.1:9"], "--base-url has no effect"),
        (&["--subagent-model", "haiku"], "--subagent-model has no effect"),
        (&["--skills", "absent"], "no skills come from it"),
        (&["--watch"], "--watch has no effect"),
        (&["--name", "b", "--agent", "a"], "--name names the built-in agent"),
        (&["--stdin"], "the piped input is empty"),
        (&["--env", "absent", "--model", "passthrough"], "no such environment"),
    ] {
        project.run(&[&["-q", "-m", "x"], flags].concat()).fails(0).has(warning);
    }
}

#[test]
fn a_slash_command_in_a_scripts_message_is_sent_as_text_with_a_warning() {
    let project = Project::new();
    project.card("a", "commands: {ship: {run: touch shipped}}");
    project.run(&["-q", "-m", "/ship now"]).fails(0).has("/ship is not run");
    assert!(!project.path("shipped").exists());
    project.requests()[0].body.to_string().has("/ship now");
    project.run(&["-q", "/compact the rest"]).fails(0).has("/compact is not run");
    project.pipe("/ship now", &["-q"]).fails(0).has("/ship is not run");
    project
        .write("p.txt", "/ship now")
        .run(&["-q", "-p", "p.txt"])
        .fails(0)
        .has("/ship is not run");
    assert_eq!(project.run(&["-q", "-m", "/etc is what?"]).fails(0), "");
}

#[test]
fn a_guessed_encoding_is_reported_wherever_the_text_came_from() {
    let project = Project::new();
    project.agents(&["a"]).write("menu.txt", LATIN_1).write("p.txt", "---USER\n@include menu.txt");
    project.pipe(LATIN_1, &["-q"]).fails(0).has("piped input: line 1 is not UTF-8");
    project.run(&["-m", "x", "-a", "menu.txt"]).fails(0).has("menu.txt: line 1 is not UTF-8");
    project.run(&["-p", "p.txt"]).fails(0).has("menu.txt: line 1 is not UTF-8");

    project.write("photo.png", b"\x89PNG\r\n\xff\xfe");
    assert_eq!(project.run(&["-m", "x", "-a", "photo.png"]).fails(0), "");
}

#[test]
fn an_include_that_is_skipped_is_named() {
    let project = Project::new();
    project.write("p.txt", "Read this:\n@include menu.txt").write("../outside.md", "rules");
    project.run(&["-p", "p.txt"]).fails(0).has("line 2 is read as text");
    project.write("p.txt", "---USER\nRead this:\n---RESOURCE\n");
    project.run(&["-p", "p.txt"]).fails(0).has("attaches nothing");

    std::os::unix::fs::symlink("../outside.md", project.path("AGENTS.md")).unwrap();
    project.run(&["-m", "x"]).fails(0).has("AGENTS.md is outside").has("not included");
}

#[test]
fn a_search_tells_the_user_of_documents_that_it_cannot_read_well() {
    let project = Project::with_model(|request| {
        Reply::in_turn(request, &[("search_knowledge", json!({"query": "lait"}))])
    });
    project.card("a", "knowledge: [docs]").write("docs/menu.txt", LATIN_1);
    project.write("docs/scan.bin", b"\0\0\x01\0");
    project.run(&["-q", "-m", "x"]).fails(0).has("menu.txt: line 1 is not UTF-8").has("1 more");
    project.run(&["knowledge", "index"]).fails(0).has("menu.txt").has("scan.bin is left out");

    project.card("a", "knowledge: ['docs/*.md']");
    project.run(&["-m", "x"]).fails(0).has("finds no document in docs/*.md");
}

#[test]
fn a_workflow_that_settles_for_less_says_so() {
    let warnings = |fields: &str, decision: Value| {
        let project = flow(fields, move |request| match request.schema {
            Value::Null => Reply::text("x".repeat(request.number + 1)),
            _ => Reply::text(&decision),
        });
        project.run(&["-q", "-m", "x"]).fails(0)
    };
    let refine = "type: evaluator_optimizer\ngenerator: a\nevaluator: b\nmax_refinements: 1";
    warnings(refine, json!({"rating": "FAIR"})).has("no draft reached GOOD");
    warnings(refine, json!({"rating": "POOR", "needs_improvement": false})).has("`min_rating`");

    let debate = "type: debate\nagents: [a, b]\nmoderator: c\nmax_rounds: 1";
    warnings(debate, json!({"is_complete": false, "agent": "a"})).has("`max_rounds`");
    warnings(debate, json!({"is_complete": true})).has("before anyone had spoken");

    let planner = "type: iterative_planner\nagents: [a]";
    let tasks = json!([{"description": "dig", "agent": "a"}]);
    warnings(planner, json!({"is_complete": true, "tasks": tasks})).has("1 task not run");
    warnings(planner, json!({"is_complete": true})).has("no member's work");

    let vote = "type: MAKER\nworker: a\nk: 2\nmax_samples: 3\nred_flag_max_length: 1";
    warnings(vote, Value::Null).has("2 of 3 samples got no vote");

    let parallel = flow("type: parallel\nfan_out: [a, b]\non_error: continue", b_fails);
    parallel.run(&["-q", "-m", "x"]).fails(0).has("without branch 2 (b)");
}

#[test]
fn a_batch_names_the_columns_variables_and_flags_that_it_does_not_use() {
    let project = Project::new();
    project.agents(&["a"]).write("rows.csv", "Orders\nid,text,notes,\n1,tea,hot,stray\n2,milk,,\n");
    let batch = |flags: &[&str]| {
        let fixed = ["batch", "run", "-q", "--input", "rows.csv", "-o", "out.jsonl", "--overwrite"];
        project.run(&[&fixed, flags].concat()).fails(0)
    };
    let flags = ["--prompt", "{{Text}}", "--id-field", "id", "--seed", "1", "--var", "tone=dry"];
    let stderr = batch(&[&flags[..], &["--summary-output", "summary.json"]].concat());
    for told in [stderr, project.read("summary.json")] {
        told.has("`Orders` stands above").has("column 4 has no heading").has("column `notes`");
        told.has("--seed has no effect").has("`tone` is not used").lacks("`id`").lacks("`text`");
    }

    project.write("rows.csv", "text\ntea\n");
    assert_eq!(batch(&["--prompt", "{{text}} {{tone}}", "--var", "tone=dry"]), "");
    batch(&["--prompt", "{text}"]).has("every row sends the same");
    batch(&["--prompt", "{{text}}", "--var", "text=x"]).has("filled from the column");
    batch(&["-v"]).has("a (agent) started");
}

#[test]
fn a_resumed_batch_says_what_it_keeps_and_removes_only_its_own_files() {
    let project = Project::with_model(|request| match request.message() {
        "b" => Reply::error(400, "not now"),
        _ => Reply::echo(request),
    });
    project.agents(&["a"]).write("rows.csv", "text\na\nb\n");
    let batch = |flags: &[&str]| {
        project.run(&[&["batch", "run", "--input", "rows.csv", "-o", "out.jsonl"], flags].concat())
    };
    batch(&["--prompt", "{{text}}", "--overwrite"]).fails(1).has("in place of --overwrite");
    project.write("out.jsonl.work/notes.txt", "mine");
    batch(&["--prompt", "Say {{text}}", "--resume"]).fails(0).has("1 finished row has changed");
    project.read("out.jsonl").has("a(a)").has("a(Say b)").lacks("digest");
    assert_eq!(project.read("out.jsonl.work/notes.txt"), "mine");
}

#[test]
fn an_eval_says_what_checks_nothing() {
    let project = Project::new();
    project.agents(&["a"]).write("e.yaml", "agent: a\ncases: cases.csv");
    project.write("cases.csv", "input,expected\nCapital of France?,Paris\n");
    project.run(&["eval", "e.yaml"]).fails(2).has("column `expected`").has("not a check");
    assert!(project.requests().is_empty());

    project.write("cases.csv", "input,contains,notes\nx,x,easy\ny,,\n");
    let report = project.run(&["eval", "e.yaml", "-q", "--format", "json"]).json(0);
    report["warnings"].to_string().has("column `notes`").has("1 case with no check: case 2");
}

#[test]
fn a_score_is_credited_only_to_a_model_that_answered() {
    let project = flow("type: chain\nsequence: [a]", Reply::echo);
    project.card("a", "model: sonnet");
    project.write("e.yaml", "agent: flow\ncases: [{input: x, expect: [{contains: x}]}]");
    project.run(&["eval", "e.yaml", "--models", "haiku,opus"]).fails(2).has("cannot compare");
    project.run(&["-m", "x", "--models", "haiku,opus"]).fails(2).has("cannot compare");
    assert!(project.requests().is_empty());

    let output = project.run(&["eval", "e.yaml", "--models", "haiku"]);
    output.ok().has("sonnet").lacks("haiku");
    output.stderr.has("`haiku` is not used");

    project.card("flow", "default: true\ntype: chain\nsequence: [a, b]");
    let output = project.run(&["eval", "e.yaml", "--models", "haiku,opus"]);
    output.ok().has("haiku: 100%").has("opus: 100%");
    output.stderr.has("does not replace the `model` of `a`");
}

#[test]
fn an_answer_from_a_fallback_is_not_shown_as_the_chosen_models() {
    let project = Project::with_model(|request| match request.model.contains("haiku") {
        true => Reply::busy(529, "0"),
        false => Reply::echo(request),
    });
    project.agents(&["a"]).config("llm_retries: 0\nfallback_models: [sonnet]");
    let result = project.run(&["-m", "x", "--models", "haiku,opus", "--output-format", "json"]);
    let results = &result.json(0)["results"];
    results[0]["model"].as_str().unwrap().has("sonnet");
    assert_eq!(results[1]["model"], "opus");
}

#[test]
fn traces_that_the_collector_refuses_in_whole_or_in_part_are_reported() {
    let collector = JsonServer::start(|_| {
        (200, json!({"partialSuccess": {"rejectedSpans": "2", "errorMessage": "too old"}}))
    });
    let project = Project::new();
    project.config(&format!("otel: {{enabled: true, otlp_endpoint: '{}'}}", collector.url));
    project.write("rows.csv", format!("text\n{}", "tea\n".repeat(20)));
    let batch = ["batch", "run", "-q", "--input", "rows.csv", "-o", "out.jsonl", "--overwrite"];
    project.run(&batch).fails(0).has("rejected some of the spans: too old");

    let is_first = std::sync::atomic::AtomicBool::new(true);
    collector.answer_with(move |_| {
        let status =
            if is_first.swap(false, std::sync::atomic::Ordering::Relaxed) { 401 } else { 200 };
        (status, json!({}))
    });
    project.run(&batch).fails(0).has("1 trace did not reach").has("401");
}
