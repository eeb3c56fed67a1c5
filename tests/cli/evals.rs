//! `fa eval`.

use serde_json::{Value, json};

use crate::support::{Project, Reply, Text};

fn each(report: &Value, name: &str) -> Value {
    report["cases"].as_array().unwrap().iter().map(|case| case[name].clone()).collect()
}

#[test]
fn failures_name_their_check_and_session_and_a_baseline_shows_the_change() {
    let project = Project::new();
    let suite = |word: &str| {
        format!(
            "agent: a\ncases:\n- {{name: <one>, input: x, expect: [{{contains: {word}}}]}}\n- {{name: two, input: y, expect: [{{command: grep -q y}}]}}"
        )
    };
    project.agents(&["a"]).write("e.yaml", suite("x"));
    project.write("before.json", project.run(&["eval", "e.yaml", "--format", "json"]).ok());

    project.write("e.yaml", suite("absent"));
    let report = project
        .run(&["eval", "e.yaml", "--format", "json", "--baseline", "before.json", "--repeat", "2"])
        .json(1);
    assert_eq!(
        (each(&report, "change"), &report["pass_rate"]),
        (json!(["regressed", null]), &json!(0.5))
    );
    let failed = &report["cases"][0]["runs"][1];
    failed["failure"].as_str().unwrap().has("contains: absent");
    project.run(&["trace", failed["session"].as_str().unwrap()]).ok().has("check_failed");

    let lenient = |format| {
        project.run(&["eval", "e.yaml", "--min-pass-rate", "50%", "--format", format]).ok()
    };
    lenient("table").has("50% passed").has("fa trace");
    lenient("junit").has("failures=\"1\"").has("name=\"&lt;one&gt;\"");
}

#[test]
fn a_dataset_can_expect_routes_tools_and_cost() {
    let project = Project::with_model(|request| match request.agent() {
        "coder" => Reply::in_turn(request, &[("execute", json!({"command": "true"}))])
            .usage(1_000_000, 0, 0),
        _ => Reply::text(json!({"agent": "coder", "confidence": "high"})),
    });
    project
        .agents(&["writer"])
        .card("coder", "shell: true")
        .card("desk", "type: router\nagents: [coder, writer]")
        .config("compaction: {auto: false}");
    project.write("e.yaml", "agent: desk\ncases: cases.csv");
    project.write("cases.csv", "input,Routed to,calls_tool,never_calls_tool,max_cost_usd\nx,coder,exec*,,99\nx,writer,,,\nx,,edit_file,,\nx,,,execute,\nx,,,,0.01\n");
    assert_eq!(
        each(&project.run(&["eval", "e.yaml", "--format", "json"]).json(1), "passed"),
        json!([true, false, false, false, false])
    );
}

#[test]
fn each_model_is_scored_and_a_misspelt_expectation_costs_no_call() {
    let project = Project::new();
    project.agents(&["a"]).write("e.yaml", "cases:\n- input: x\n  expct: [{equals: x}]");
    project.run(&["eval", "e.yaml"]).fails(2).has("e.yaml:3").has("expect");
    assert!(project.requests().is_empty());
    project.write("e.yaml", "expect: [{equals: x}]\ncases: [{input: x}]");
    let report = project
        .run(&["eval", "e.yaml", "--models", "passthrough,sonnet", "--format", "json"])
        .json(1);
    assert_eq!(
        (each(&report, "model"), each(&report, "passed")),
        (json!(["passthrough", "sonnet"]), json!([true, false]))
    );
}
