//! What a case of `fa eval` can send and expect, and who judges it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Item, KEY, Project, Reply, Request, Text};

const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";

fn report(project: &Project, flags: &[&str], code: i32) -> Value {
    project.run(&[&["eval", "e.yaml", "--format", "json"], flags].concat()).json(code)
}

/// This field of each check of the first run of a case.
fn of_checks(report: &Value, case: usize, field: &str) -> Value {
    let checks = report["cases"][case]["runs"][0]["checks"].as_array().unwrap();
    checks.iter().map(|check| check[field].clone()).collect()
}

fn is_judge(request: &Request) -> bool {
    request.wants("passed")
}

fn with_a_judge() -> Project {
    Project::with_model(|request| {
        if is_judge(request) {
            Reply::text(json!({"passed": true, "reason": "It will do."}))
        } else {
            Reply::echo(request)
        }
    })
}

fn judge_models(project: &Project, since: usize) -> BTreeSet<String> {
    let requests = project.requests().into_iter().skip(since);
    requests.filter(is_judge).map(|request| request.model).collect()
}

#[test]
fn a_judge_sees_the_conversation_the_inputs_and_the_attachments() {
    let project = with_a_judge();
    project.card_saying("a", "inputs: {tone: string}", "Be {{tone}}.");
    project.write("suite/photo.png", PNG).write("suite/note.txt", "Room 12");
    project.write(
        "suite/e.yaml",
        "agent: a\ncases:\n- inputs: {tone: brief}\n  expect: [{judge: Names the room.}]\n  turns:\n  \
         - {input: Look, attachments: [photo.png, note.txt]}\n  - Where is it?",
    );
    let report = project.run(&["eval", "suite/e.yaml", "--format", "json"]).json(0);
    assert_eq!(of_checks(&report, 0, "reason"), json!(["It will do."]));
    let [_, second, judge] = &project.requests()[..] else { panic!("three calls were due") };
    assert_eq!((second.agent(), second.texts().len()), ("Be brief.", 3));
    judge
        .message()
        .has("tone: brief")
        .has("Room 12")
        .has("User: Where is it?")
        .has("Names the room");
    assert!(judge.items.contains(&Item::Media("image/png".into())));
}

#[test]
fn a_turn_may_have_checks_of_its_own_or_an_answer_that_is_given() {
    let project = Project::new();
    project.agents(&["a"]).write(
        "e.yaml",
        "agent: a\ncases:\n- expect: [{equals: a(three)}]\n  turns:\n  - {input: one, answer: uno}\n  \
         - {input: two, expect: [{contains: dos}]}\n  - three",
    );
    let report = report(&project, &[], 1);
    assert_eq!(of_checks(&report, 0, "passed"), json!([false, true]));
    assert_eq!(of_checks(&report, 0, "turn"), json!([2, null]));
    assert_eq!(report["cases"][0]["runs"][0]["earlier_answers"], json!(["a(two)"]));
    let requests = project.requests();
    assert_eq!(requests.len(), 2);
    assert_eq!(requests[1].texts(), ["one", "uno", "two", "a(two)", "three"]);
}

#[test]
fn the_page_of_a_report_has_no_key_from_a_scripted_turn() {
    let project = Project::new();
    let turns =
        json!([{"input": format!("Is it {KEY}?"), "answer": format!("It is {KEY}.")}, "Good."]);
    let suite = json!({"cases": [{"turns": turns, "expect": [{"contains": "Good"}]}]});
    project.agents(&["a"]).write("e.yaml", suite.to_string());
    project.run(&["eval", "e.yaml", "--format", "html"]).ok().has("It is [redacted].").lacks(KEY);
}

#[test]
fn compared_models_have_one_judge_and_the_workflows_own_judge_is_still_compared() {
    let project = with_a_judge();
    project.agents(&["judge", "critic"]).card("flow", "type: chain\nsequence: [judge]");
    let cases =
        "agent: flow\ncases: [{input: x, expect: [{judge: Good.}, {judge: Fine., agent: critic}]}]";
    project.write("e.yaml", cases);
    let compare = ["eval", "e.yaml", "--models", "openai.one,openai.two"];
    let output = project.run(&compare);
    output.ok().has("judged by");
    output.stderr.has("judges every model's answers");
    assert_eq!(judge_models(&project, 0).len(), 1);

    let since = project.requests().len();
    let output = project.run(&[&compare[..], &["--judge-model", "openai.wise"]].concat());
    output.ok().has("judged by openai.wise");
    output.stderr.lacks("warning");
    assert_eq!(Vec::from_iter(judge_models(&project, since)), ["wise"]);
    let scored: BTreeSet<_> = project.requests_by("judge").into_iter().map(|it| it.model).collect();
    assert_eq!(Vec::from_iter(scored), ["one", "two"]);

    project.write("e.yaml", format!("judge_model: openai.own\n{cases}"));
    let earlier = report(&project, &[], 0);
    assert_eq!(earlier["judge_models"], json!(["openai.own"]));
    project.write("before.json", earlier.to_string());
    let later = report(&project, &["--judge-model", "openai.wise", "--baseline", "before.json"], 0);
    later["warnings"].to_string().has("the baseline was judged by openai.own");

    project.write("e.yaml", "agent: flow\ncases: [{input: x, expect: [{contains: x}]}]");
    report(&project, &["--judge-model", "openai.wise"], 0)["warnings"].to_string().has("no effect");
}

#[test]
fn a_judge_that_fails_is_a_failed_check_and_the_others_still_run() {
    let project = Project::with_model(|request| {
        if is_judge(request) { Reply::error(400, "no") } else { Reply::echo(request) }
    });
    project
        .agents(&["a"])
        .write("e.yaml", "cases: [{input: x, expect: [{judge: Good.}, {contains: x}]}]");
    let report = report(&project, &[], 1);
    assert_eq!(of_checks(&report, 0, "passed"), json!([false, true]));
    of_checks(&report, 0, "reason").to_string().has("could not be made");
}

#[test]
fn every_check_on_text_runs_and_each_failure_is_shown() {
    let answer = r#"Été in Paris, 1.10: {"risk": "low", "items": [{"n": 2.0}]}"#;
    let project = Project::with_model(move |_| Reply::text(answer));
    let checks = [
        ("icontains: éTÉ", true),
        ("contains: paris", false),
        ("contains: [Paris, Lyon, Nice]", false),
        ("contains_any: [Lyon, Paris]", true),
        ("contains_any: 'Lyon, Nice'", false),
        ("icontains_all: '[\"PARIS, 1\", \"risk\"]'", true),
        ("not_contains: [Lyon, Paris]", false),
        ("not_icontains: PARIS", false),
        ("not_contains: 1.100", true),
        ("json_field: {risk: low, 'items[0].n': 2, items.0: {n: 2}}", true),
        ("json_field: {risk: high, owner: me}", false),
    ];
    let listed: String = checks.iter().map(|(check, _)| format!("  - {check}\n")).collect();
    project.agents(&["a"]).write("e.yaml", format!("cases:\n- input: x\n  expect:\n{listed}"));
    assert_eq!(of_checks(&report(&project, &[], 1), 0, "passed"), json!(checks.map(|it| it.1)));
    let shown = project.run(&["eval", "e.yaml"]).stdout;
    shown.has("contains: paris").has("it lacks Lyon, Nice").has("it has Paris");
    shown.has("`risk` is \"low\", `owner` is missing");
}

#[test]
fn a_card_has_the_same_checks_on_text() {
    let project = Project::new();
    let step = "{agent: a, require: [{icontains_any: [YES, sure]}]}";
    project.agents(&["a"]).card("flow", &format!("type: chain\nsequence: [{step}]"));
    project.ask("flow", "yes").ok();
    project.ask("flow", "no").fails(1).has("must contain one of, in any letter case: YES, sure");
}

#[test]
fn weights_make_a_score_and_min_score_decides_what_passes() {
    let project = Project::new();
    let expect = "expect: [{contains: x, weight: 3}, {contains: z}]";
    project.agents(&["a"]).write(
        "e.yaml",
        format!(
            "cases:\n- {{input: x, {expect}}}\n- {{input: x, min_score: 0.75, {expect}}}\n\
             - {{input: x, expect: [{{contains: x}}, {{contains: z, weight: 0}}]}}"
        ),
    );
    let report = report(&project, &[], 1);
    let cases = report["cases"].as_array().unwrap().iter();
    let found: Value = cases.map(|case| json!([case["passed"], case["score"]])).collect();
    assert_eq!(found, json!([[false, 0.75], [true, 0.75], [true, 1.0]]));
    project.run(&["eval", "e.yaml"]).stdout.has("Score").has("passed, but not every check did");
}

#[test]
fn a_tools_arguments_and_the_order_of_calls_can_be_expected() {
    let project = Project::with_model(|request| {
        let read = ("read_text_file", json!({"path": "e.yaml"}));
        Reply::in_turn(request, &[read, ("execute", json!({"command": "true"}))])
    });
    let checks = [
        ("calls_tool: {name: execute, arguments: {command: 'true'}}", true),
        ("calls_tool: {name: execute, arguments: {command: ls}}", false),
        ("never_calls_tool: {name: execute, arguments: {command: ls}}", true),
        ("calls_in_order: [read_*, execute]", true),
        ("calls_in_order: [execute, read_*]", false),
        ("calls_in_order: [execute, execute]", false),
        ("max_latency_ms: 3600000", true),
        ("max_latency_ms: 0", false),
    ];
    let listed: String = checks.iter().map(|(check, _)| format!("  - {check}\n")).collect();
    project
        .card("a", "shell: true")
        .write("e.yaml", format!("cases:\n- input: x\n  expect:\n{listed}"));
    let report = report(&project, &[], 1);
    assert_eq!(of_checks(&report, 0, "passed"), json!(checks.map(|it| it.1)));
    of_checks(&report, 0, "reason")[1].as_str().unwrap().has(r#"execute {"command":"true"}"#);
}

#[test]
fn the_cache_makes_no_limit_on_cost_or_time_pass() {
    let project = Project::with_model(|_| Reply::text("x").usage(100_000, 0, 0));
    let expect = "[{max_cost_usd: 0.001}, {max_latency_ms: 3600000}]";
    project
        .card("a", "model: sonnet")
        .write("e.yaml", format!("cases: [{{input: x, expect: {expect}}}]"));
    assert_eq!(of_checks(&report(&project, &["--cache"], 1), 0, "passed"), json!([false, true]));
    assert_eq!(of_checks(&report(&project, &["--cache"], 1), 0, "passed"), json!([false, false]));
    assert_eq!(project.requests().len(), 1);
}

#[test]
fn any_check_can_be_on_a_step_of_a_pipeline() {
    let project = with_a_judge();
    project.agents(&["a", "b"]).card(
        "flow",
        "type: chain\nsequence:\n- {id: draft, agent: a}\n- {id: loud, run: tr a-z A-Z}\n\
         - {id: never, agent: a, if: 'false'}\n- {id: each, for_each: '[1, 2]', agent: b}",
    );
    let checks = [
        ("{step: draft, equals: a(x)}", true),
        ("{step: loud, command: grep -q 'A(X)'}", true),
        ("{step: loud, judge: Is loud.}", true),
        ("{step: each, json_field: {'1': b(2)}}", true),
        ("{step: draft, never_runs_step: b}", true),
        ("{step: never, not_contains: z}", false),
        ("{runs_step: never}", false),
        ("{never_runs_step: loud}", false),
    ];
    let listed: String = checks.iter().map(|(check, _)| format!("  - {check}\n")).collect();
    project.write("e.yaml", format!("agent: flow\ncases:\n- input: x\n  expect:\n{listed}"));
    assert_eq!(of_checks(&report(&project, &[], 1), 0, "passed"), json!(checks.map(|it| it.1)));
    project.requests().last().unwrap().message().has("<text>\nA(X)\n").has("a(x)");
}

#[test]
fn a_sheet_has_columns_for_tags_attachments_and_the_new_checks() {
    let project = Project::new();
    project
        .agents(&["a"])
        .write("e.yaml", "cases: data/cases.csv")
        .write("data/note.txt", "Room 12");
    project.write(
        "data/cases.csv",
        "input,Tags,attachments,icontains_any\nx,\"easy, files\",note.txt,\"room 12, hall\"\ny,hard,,z\n",
    );
    let report = report(&project, &["--tag", "files"], 0);
    assert_eq!(report["cases"][0]["tags"], json!(["easy", "files"]));
    assert_eq!((project.requests().len(), &report["warnings"]), (1, &Value::Null));
}

#[test]
fn a_mistake_in_a_case_is_named_before_any_call() {
    let project = Project::new();
    project.agents(&["writer"]).card("flow", "type: chain\nsequence: [writer]");
    for (case, error) in [
        ("input: x, expect: [{step: writter, contains: x}]", "did you mean `writer`"),
        ("input: x, expect: [{contains: x, weight: -1}]", "`weight` is a number"),
        ("input: x, expect: [{contains: []}]", "is empty"),
        ("input: x, expect: [{json_field: risk}]", "fields and their values"),
        ("input: x, expect: [{calls_in_order: one}]", "two calls or more"),
        ("input: x, expect: [{calls_tool: {name: t, argumants: {}}}]", "`arguments`"),
        ("input: x, expect: [{calls_tool: t, contains: x}]", "contains"),
        ("input: x, min_score: 80", "from 0 to 1"),
        ("input: x, attachments: gone.pdf", "no file gone.pdf"),
        ("input: x, turns: [y]", "has no `input`"),
        ("turns: []", "`turns` is empty"),
        ("turns: [{input: x, answer: y}]", "cannot be the last"),
    ] {
        project.write("e.yaml", format!("agent: flow\ncases: [{{{case}}}]"));
        project.run(&["eval", "e.yaml"]).fails(2).has("e.yaml:2").has(error);
    }
    assert!(project.requests().is_empty());
}

#[test]
fn a_check_on_a_tool_that_no_agent_has_gets_a_warning() {
    let project = Project::new();
    project.card("a", "shell: true").card("flow", "type: chain\nsequence: [a]");
    let warnings = |tool: &str| {
        let case = format!("{{input: x, expect: [{{never_calls_tool: {tool}}}]}}");
        project.write("e.yaml", format!("agent: flow\ncases: [{case}]"));
        report(&project, &[], 0)["warnings"].take()
    };
    warnings("exeute").to_string().has("`exeute`, which no agent").has("did you mean `execute`");
    assert_eq!(warnings("exec*"), Value::Null);
}

#[test]
fn a_failed_check_on_a_step_shows_that_step_and_its_answer() {
    let project = Project::new();
    project.agents(&["a", "b"]).card("flow", "type: chain\nsequence: [a, b]");
    project.write("e.yaml", "agent: flow\ncases: [{input: x, expect: [{step: a, contains: z}]}]");
    let shown = project.run(&["eval", "e.yaml"]).stdout;
    shown.has("answer of a: a(x)\n").has(" (a); see").lacks("(flow)");
    assert_eq!(of_checks(&report(&project, &[], 1), 0, "step_answer"), json!(["a(x)"]));
}
