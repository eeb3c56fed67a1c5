//! Finding the environment, its layers, and reading files as people save them.

use crate::support::{Project, Request, Text};

const USER_CONFIG: &str = if cfg!(target_os = "macos") {
    "../home/Library/Application Support/fa/fast-agent.yaml"
} else {
    "../home/.config/fa/fast-agent.yaml"
};

/// The request that a one-shot run with these flags makes.
#[track_caller]
fn sent(project: &Project, flags: &[&str]) -> Request {
    project.run(&[flags, &["-m", "hi"]].concat()).ok();
    project.requests().pop().unwrap()
}

#[test]
fn each_layer_beats_the_ones_before_and_keeps_their_other_keys() {
    let mut project = Project::new();
    let layers = [
        USER_CONFIG,
        ".fast-agent/card-packs/tools/fast-agent.yaml",
        ".fast-agent/fast-agent.yaml",
        ".fast-agent/fast-agent.secrets.yaml",
    ];
    for (n, file) in layers.iter().enumerate() {
        project
            .write(file, format!("openai: {{api_key: key{n}, default_headers: {{x-{n}: set}}}}"));
        assert_eq!(sent(&project, &[]).headers["authorization"], format!("Bearer key{n}"));
    }
    let headers = sent(project.set("OPENAI__API_KEY", "strongest"), &[]).headers;
    assert_eq!([&headers["authorization"], &headers["x-0"]], ["Bearer strongest", "set"]);
}

#[test]
fn the_environment_is_chosen_by_flag_then_variable_then_config() {
    let mut project = Project::new();
    for folder in [".fast-agent", "named", "older", "newer", "flagged"] {
        project.write(&format!("{folder}/agent-cards/only.yaml"), format!("instruction: {folder}"));
    }
    assert_eq!(sent(&project, &[]).system, ".fast-agent");
    assert_eq!(
        sent(project.write("fastagent.config.yaml", "environment_dir: named"), &[]).system,
        "named"
    );
    assert_eq!(sent(project.set("ENVIRONMENT_DIR", "older"), &[]).system, "older");
    assert_eq!(sent(project.set("FAST_AGENT_HOME", "newer"), &[]).system, "newer");
    assert_eq!(sent(&project, &["--env", "flagged"]).system, "flagged");
    assert_ne!(sent(&project, &["--no-home"]).system, "newer");
}

#[test]
fn the_model_is_the_cards_then_the_flags_then_the_configs() {
    let project = Project::new();
    project.card("pal", "model: $system.default").config("default_model: generic.configured");
    assert_eq!(sent(&project, &[]).model, "configured");
    assert_eq!(sent(&project, &["--model", "generic.flagged"]).model, "flagged");
    project.card("pal", "model: generic.own");
    assert_eq!(sent(&project, &["--model", "generic.flagged"]).model, "own");
}

#[test]
fn references_chain_and_an_undefined_one_falls_through_with_a_warning() {
    let project = Project::new();
    project.config("model_references: {system: {fast: $system.tiny, tiny: generic.tiny}}");
    assert_eq!(sent(project.card("pal", "model: $system.fast"), &[]).model, "tiny");
    project.card("pal", "model: $system.huge").ask("pal", "hi").fails(0).has("$system.huge");
    assert_eq!(project.requests()[1].model, "gpt-4.1");
}

#[test]
fn with_no_model_a_script_is_told_how_to_choose() {
    Project::new().unset("FAST_AGENT_MODEL").run(&["-m", "hi"]).fails(2).has("--model");
}

#[test]
fn an_overlay_has_its_own_endpoint_and_defaults_and_borrows_no_key() {
    let project = Project::new();
    let connection = format!("{{base_url: '{}/lab/v1', auth: none}}", project.server.url());
    project.write(
        ".fast-agent/model-overlays/any.yaml",
        format!("name: lab\nprovider: openai\nmodel: llama\nconnection: {connection}\ndefaults: {{temperature: 0.5}}"),
    );
    let request = sent(&project, &["--model", "lab"]);
    assert_eq!((&*request.target, &*request.model), ("/lab/v1/chat/completions", "llama"));
    assert_eq!(request.body["temperature"], 0.5);
    assert!(!request.headers.contains_key("authorization"));
}

#[test]
fn variables_expand_after_parsing() {
    let mut project = Project::new();
    project
        .config("openai:\n  default_headers:\n    x-a: ${AWKWARD}\n    x-b: at-${ABSENT:noon}\n");
    let headers = sent(project.set("AWKWARD", r#"a: "b" \c #d"#), &[]).headers;
    assert_eq!([&headers["x-a"], &headers["x-b"]], [r#"a: "b" \c #d"#, "at-noon"]);
}

#[test]
fn an_unset_variable_is_an_error_only_when_its_value_is_needed() {
    let project = Project::new();
    project.config("anthropic:\n  api_key: ${NOT_THERE}\n").run(&["-m", "hi"]).ok();
    project
        .run(&["--model", "sonnet", "-m", "hi"])
        .fails(2)
        .has("NOT_THERE")
        .has("fast-agent.yaml:2");
}

#[test]
fn a_card_reads_the_same_in_any_encoding_and_with_any_line_ends() {
    let instruction = "Réponds à côté, s'il te plaît.\nTrès brièvement.";
    let clean = format!("---\nmodel: generic.own\n---\n---SYSTEM\n{instruction}\n");
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    for bytes in [
        clean.clone().into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&windows).0.into_owned(),
    ] {
        let project = Project::new();
        let request =
            sent(project.write(".fast-agent/agent-cards/pal.md", bytes), &["--agent", "pal"]);
        assert_eq!((&*request.system, &*request.model), (instruction, "own"));
    }
}

#[test]
fn a_colon_in_a_description_is_forgiven_with_a_warning() {
    let project = Project::new();
    project.card("pal", "description: Use when: asked").ask("pal", "hi").fails(0).has("pal.md:3");
}

#[test]
fn notes_and_sub_folders_are_not_cards() {
    let project = Project::new();
    project.write(".fast-agent/agent-cards/README.md", "# Our cards").card("pal", "");
    project.write(".fast-agent/agent-cards/old/retired.yaml", "instruction: retired");
    project.run(&["check"]).ok().has("1 card,").has("0 errors, 0 warnings");
}

#[test]
fn instructions_are_templates() {
    let project = Project::new();
    let instruction = r"{{agentName}}|{{tone}}|{{size}}|{{file:notes.txt}}|{{file_silent:gone}}|\{{agentName}}|{{unknown}}|${HOME}";
    project.write("notes.txt", "noted").card_saying(
        "pal",
        "variables: {tone: dry, size: small}",
        instruction,
    );
    let system = sent(&project, &["--var", "size=large"]).system;
    assert_eq!(system, "pal|dry|large|noted||{{agentName}}|{{unknown}}|${HOME}");
}

#[test]
fn messages_are_not_templates() {
    let project = Project::new();
    project.write("notes.txt", "noted").card("pal", "");
    assert_eq!(project.ask("pal", "{{file:notes.txt}}").ok(), "pal({{file:notes.txt}})");
}

#[test]
fn includes_stay_inside_the_workspace_even_through_links() {
    let project = Project::new();
    let outside = project.write("../home/diary", "private").path("../home/diary");
    std::os::unix::fs::symlink(&outside, project.path("link")).unwrap();
    for include in
        ["file:../home/diary", "file:link", &format!("file_silent:{}", outside.display())]
    {
        project.card_saying("pal", "", &format!("{{{{{include}}}}}"));
        project.ask("pal", "hi").fails(2).has("outside the workspace").has("pal.md:5");
    }
    assert!(project.requests().is_empty());
}

#[test]
fn the_built_in_agent_reads_agents_md_or_takes_an_instruction() {
    let project = Project::new();
    sent(project.write("AGENTS.md", "Always use tabs."), &[]).system.has("Always use tabs.");
    assert_eq!(
        sent(project.write("brief.txt", "Be a pirate."), &["-i", "brief.txt"]).system,
        "Be a pirate."
    );
}

#[test]
fn a_card_may_be_4_mib_and_no_more() {
    let project = Project::new();
    let (file, start) = (".fast-agent/agent-cards/big.md", "---\nname: big\n---\n");
    let of_size = |size: usize| start.to_owned() + &"x".repeat(size - start.len());
    project.write(file, of_size(4 << 20)).run(&["check"]).ok();
    project.write(file, of_size((4 << 20) + 1)).run(&["check"]).fails(2).has("4 MiB");
}

#[test]
fn aliases_may_not_expand_past_the_limit_on_nodes() {
    let project = Project::new();
    let levels = |last: usize| {
        let level =
            |n: usize| format!("  l{n}: &l{n} [{}]\n", vec![format!("*l{}", n - 1); 10].join(", "));
        format!("tui:\n  l0: &l0 x\n{}", (1..=last).map(level).collect::<String>())
    };
    project.config(&levels(2)).run(&["check"]).ok();
    project.config(&levels(9)).run(&["check"]).fails(2).has("limit");
    let flat = |nodes: usize| format!("tui: [{}]", "1,".repeat(nodes));
    project.config(&flat(199_000)).run(&["check"]).ok();
    project.config(&flat(200_001)).run(&["check"]).fails(2).has("200,000");
}

#[test]
fn workflows_nest_64_deep_and_no_deeper() {
    let project = Project::new();
    project.card("level0", "");
    for level in 1..=65 {
        project.card(
            &format!("level{level}"),
            &format!("type: chain\nsequence: [level{}]", level - 1),
        );
    }
    assert_eq!(project.ask("level64", "x").ok(), "level0(x)");
    project.ask("level65", "x").fails(2).has("64 levels");
}
