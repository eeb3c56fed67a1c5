//! Limits, from both sides. Those of cards, piped input and tool results are tested beside them.

use serde_json::json;

use crate::support::{Project, Reply, Text};

const MIB: usize = 1 << 20;

#[test]
fn a_config_may_be_4_mib_and_no_more() {
    let project = Project::new();
    project.config(&"#".repeat(4 * MIB)).run(&["check"]).ok();
    project.config(&"#".repeat(4 * MIB + 1)).run(&["check"]).fails(2).has("4 MiB");
}

#[test]
fn an_included_file_may_be_4_mib_and_all_of_them_32() {
    let project = Project::new();
    let including = |times| project.card_saying("pal", "", &"{{file:big}}".repeat(times));
    project.write("big", "x".repeat(4 * MIB));
    including(8).run(&["check"]).ok();
    including(10_000).ask("pal", "hi").fails(2).has("32 MiB");
    including(1).write("big", "x".repeat(4 * MIB + 1)).ask("pal", "hi").fails(2).has("4 MiB");
}

#[test]
fn a_prompt_file_may_include_32_mib_in_all() {
    let project = Project::new();
    project.write("big", "x".repeat(16 * MIB)).write("small", "x");
    let prompt = "---USER\n@include big\n@include big\n";
    project.card_saying("pal", "messages: [../../ask.txt]", "pal");
    project.write("ask.txt", prompt).run(&["graph", "pal"]).ok();
    project.write("ask.txt", format!("{prompt}@include small"));
    project.run(&["graph", "pal"]).fails(2).has("32 MiB");
}

#[test]
fn a_file_with_no_end_is_refused() {
    let project = Project::new();
    for (flag, limit) in [("-a", "32 MiB"), ("-p", "32 MiB"), ("--json-schema", "4 MiB")] {
        project.run(&["-m", "hi", flag, "/dev/zero"]).fails(2).has(limit);
    }
}

#[test]
fn a_stream_event_may_be_32_mib_and_no_more() {
    let project = Project::with_model(|request| {
        let padding = "x".repeat(request.message().parse().unwrap());
        let choice = json!({"delta": {"content": "fits"}, "finish_reason": "stop"});
        Reply::frames([json!({"choices": [choice], "padding": padding})])
    });
    let padded = |size: usize| project.run(&["-m", &size.to_string()]);
    assert_eq!(padded(32 * MIB - 200).ok(), "fits");
    padded(32 * MIB).fails(1).has("32 MiB");
    assert_eq!(project.requests().len(), 2);
}

#[test]
fn a_workflow_may_start_10_000_instances_at_once_and_no_more() {
    let project = Project::new();
    for fields in [
        "type: MAKER\nworker: pal\nmax_samples: 99999\nk",
        "type: tree_search\ngenerator: pal\nevaluator: pal\nbreadth",
    ] {
        project.agents(&["pal"]).card("wide", &format!("{fields}: 10000")).run(&["check"]).ok();
        project.card("wide", &format!("{fields}: 10001")).run(&["check"]).fails(2).has("10,000");
    }
}
