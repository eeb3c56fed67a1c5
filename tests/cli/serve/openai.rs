//! The OpenAI-compatible routes, and the metrics.

use serde_json::{Value, json};

use super::{CHAT, Served, chat};
use crate::support::{Ending, Project, Reply, Text, wait_until};

/// The pieces of text, and the last event.
pub(super) fn stream(served: &Served, agent: &str, text: &str) -> (Vec<String>, Value) {
    let mut request = chat(agent, text);
    request["stream"] = true.into();
    let events = served.call(CHAT, &[], &request).events();
    let pieces = events.iter().filter_map(|event| event["choices"][0]["delta"]["content"].as_str());
    (
        pieces.filter(|piece| !piece.is_empty()).map(Into::into).collect(),
        events.last().unwrap().clone(),
    )
}

fn models(served: &Served) -> Vec<Value> {
    let listed = served.get("/v1/models").json(200);
    listed["data"].as_array().unwrap().iter().map(|model| model["id"].clone()).collect()
}

#[test]
fn only_the_cards_meant_for_callers_are_served() {
    let project = Project::new();
    project
        .card_saying("a", "", "a secret recipe")
        .agents(&["b"])
        .card("helper", "tool_only: true");
    let served = Served::start(&project, &[]);
    assert_eq!(models(&served), ["a", "b"]);
    served.get("/v1/models").body.lacks("recipe");
    served.ask("helper", "x").error(404).has("no agent named `helper`");

    let served = Served::start(&project, &["--agent", "b"]);
    assert_eq!(models(&served), ["b"]);
    served.ask("a", "x").error(404);
    assert_eq!(models(&Served::start(&Project::new(), &[])), ["agent"]);
}

#[test]
fn a_stream_adds_up_to_the_answer_for_every_shape_of_workflow() {
    let project = Project::with_model(|request| match request.agent() {
        "route" => Reply::text(json!({"agent": "twice", "confidence": "high"})),
        _ => Reply::echo(request),
    });
    project.agents(&["a", "b"]);
    let flows = [
        ("twice", "type: chain\nsequence: [a, b, a]"),
        ("summed", "type: chain\nsequence: [a, b]\ncumulative: true"),
        ("early", "type: chain\nsequence: [{agent: a, stop_if: [{contains: x}]}, b]"),
        ("merged", "type: parallel\nfan_out: [a, b]\nfan_in: a"),
        ("listed", "type: parallel\nfan_out: [a, b]"),
        ("mapped", "type: map\nworker: a\nfan_in: b"),
        ("route", "type: router\nagents: [twice, b]"),
        ("voted", "type: MAKER\nworker: a\nk: 2"),
    ];
    for (name, fields) in flows {
        project.card(name, fields);
    }
    let served = Served::start(&project, &[]);
    for (name, _) in flows {
        let (pieces, last) = stream(&served, name, "x");
        assert_eq!(
            (pieces.concat(), last),
            (served.ask(name, "x").answer(), json!("[DONE]")),
            "{name}"
        );
    }
    for name in ["twice", "merged", "mapped", "route"] {
        assert!(stream(&served, name, "x").0.len() > 1, "{name} did not stream");
    }
}

#[test]
fn a_retry_never_garbles_a_stream() {
    let project = Project::with_model(|request| match (request.number % 2, request.message()) {
        (0, _) => Reply::text("The start").ending(Ending::Overloaded),
        (_, "same") => Reply::text("The start, and the end."),
        _ => Reply::text("Other words."),
    });
    project.agents(&["a"]);
    let served = Served::start(&project, &[]);
    assert_eq!(stream(&served, "a", "same").0.concat(), "The start, and the end.");
    let (pieces, last) = stream(&served, "a", "different");
    assert_eq!(pieces.concat(), "The start");
    last["error"]["message"].as_str().unwrap().has("void");
}

#[test]
fn text_that_a_hook_may_rewrite_is_not_streamed_before_it_has() {
    let project = Project::new();
    let hook = "async def mask(ctx):\n    ctx.message.content[0].text = 'masked'\n";
    project.write(".fast-agent/agent-cards/hooks.py", hook);
    project.card("a", "tool_hooks: {after_llm_call: 'hooks.py:mask'}");
    assert_eq!(stream(&Served::start(&project, &[]), "a", "private").0, ["masked"]);
}

#[test]
fn a_failure_never_passes_as_an_answer() {
    let project = Project::with_model(|request| match request.message() {
        "long" => Reply::text("half").ending(Ending::MaxTokens),
        "bad" => Reply::text("").ending(Ending::Refusal),
        "slow" => Reply::hang(),
        "denied" => Reply::error(401, "no such key"),
        _ => Reply::echo(request),
    });
    project.agents(&["a", "b"]).card("flow", "type: chain\nsequence: [a, b]");
    let served = Served::start(&project, &["--budget-calls", "1"]);
    let choice = |text| served.ask("a", text).json(200)["choices"][0].take();
    let (cut, refused) = (choice("long"), choice("bad"));
    assert_eq!(
        (&cut["finish_reason"], &cut["message"]["content"]),
        (&json!("length"), &json!("half"))
    );
    assert_eq!(
        (&refused["finish_reason"], &refused["message"]["content"]),
        (&json!("content_filter"), &Value::Null)
    );
    served.ask("flow", "long").error(500).has("cut off");
    served.ask("flow", "x").error(402).has("budget");
    served.ask("a", "denied").error(502).has("no such key");
    let streamed =
        json!({"model": "a", "stream": true, "messages": [{"role": "user", "content": "denied"}]});
    served.call(CHAT, &[], &streamed).error(502);
    served.fa.so_far()[1].has("no such key").has("fa trace");
    Served::start(&project, &["--timeout", "0.1"]).ask("a", "slow").error(504);
}

#[test]
fn a_caller_cannot_make_fa_open_a_path_or_a_url() {
    let project = Project::new();
    project.agents(&["a"]).write("secret.txt", "the combination");
    let served = Served::start(&project, &[]);
    let with = |part: Value| {
        let content = json!([{"type": "text", "text": "Read"}, part]);
        served.call(
            CHAT,
            &[],
            &json!({"model": "a", "messages": [{"role": "user", "content": content}]}),
        )
    };
    let path = project.path("secret.txt").display().to_string();
    for source in [format!("{}/picture.png", project.server.url()), format!("file://{path}"), path]
    {
        with(json!({"type": "image_url", "image_url": {"url": source}})).error(400).has("`data:`");
        with(json!({"type": "file", "file": {"file_data": source}})).error(400).has("`data:`");
    }
    assert!(project.requests().is_empty());
    served.ask("a", "{{file:secret.txt}}\n---RESOURCE\nsecret.txt").answer().lacks("combination");
    let file = json!({"filename": "secret.txt", "file_data": "data:text/plain;base64,c2VudA=="});
    with(json!({"type": "file", "file": file})).answer().has("sent").lacks("combination");
}

#[test]
fn a_request_that_cannot_be_honoured_is_refused_by_name() {
    let project = Project::new();
    project.agents(&["a"]);
    let served = Served::start(&project, &[]);
    for (field, value, complaint) in [
        ("n", json!(2), "`n`"),
        ("tool_choice", json!("required"), "own tools"),
        ("messages", json!([]), "from the user"),
        ("messages", json!([{"role": "narrator", "content": "x"}]), "`role`"),
        ("messages", json!([7]), "messages[0]"),
        ("model", json!(null), "not a chat completion request"),
        ("response_format", json!({"type": "json_schema"}), "`response_format`"),
    ] {
        let mut request = chat("a", "x");
        request[field] = value;
        served.call(CHAT, &[], &request).error(400).has(complaint);
    }
    assert!(project.requests().is_empty());
}

#[test]
fn a_callers_settings_fill_in_what_the_card_leaves_open() {
    let project = Project::new();
    project.card("a", "model: generic.local\nrequest_params: {temperature: 0.1}");
    let mut request = chat("a", "x");
    (request["temperature"], request["top_p"], request["stop"]) =
        (0.9.into(), 0.5.into(), "END".into());
    Served::start(&project, &[]).call(CHAT, &[], &request).answer();
    let sent = &project.requests()[0].body;
    assert_eq!(
        json!([sent["temperature"], sent["top_p"], sent["stop"]]),
        json!([0.1, 0.5, ["END"]])
    );
    assert_eq!(project.run(&["--replay", "latest"]).ok(), "a(x)");
}

#[test]
fn hooks_and_permissions_apply_and_metrics_count() {
    let touch = json!({"command": "touch made"});
    let project = Project::with_model(move |it| Reply::in_turn(it, &[("execute", touch.clone())]));
    project.config("permissions: {ask: [execute]}\nhooks: [{event: turn_end, run: touch hooked}]");
    project.card("a", "shell: true\nmodel: sonnet");
    let served = Served::start(&project, &[]);
    served.ask("a", "x").answer().has("nobody is there");
    assert_eq!([project.path("made").exists(), project.path("hooked").exists()], [false, true]);
    (served.get("/metrics").body)
        .has("fa_runs_total{agent=\"a\",status=\"ok\"} 1\n")
        .has("kind=\"input\"} 200\n")
        .has("fa_cost_usd_total{model=\"anthropic.")
        .has("fa_tool_calls_total{status=\"error\"} 1\n")
        .has("fa_run_duration_seconds_count{agent=\"a\"} 1\n")
        .has("fa_runs_active 0\n");
}

#[test]
fn watch_serves_new_cards_and_keeps_the_old_ones_through_a_mistake() {
    let project = Project::new();
    project.card("a", "default: true");
    let served = Served::start(&project, &["--watch"]);
    project.agents(&["b"]);
    wait_until("the new card is served", || models(&served) == ["a", "b"]);
    project.card("b", "type: chian");
    wait_until("the mistake is reported", || {
        models(&served);
        served.fa.so_far()[1].contains("nothing was reloaded")
    });
    assert_eq!(served.ask("a", "x").answer(), "a(x)");
}

#[test]
fn asking_for_any_json_keeps_the_cards_own_schema() {
    let project = Project::with_model(|_| Reply::text(r#"{"other": 1}"#));
    project.card("a", "output_schema: {type: object, required: [x]}");
    let mut request = chat("a", "x");
    request["response_format"] = json!({"type": "json_object"});
    Served::start(&project, &[]).call(CHAT, &[], &request).error(500).has("no valid answer");
}
