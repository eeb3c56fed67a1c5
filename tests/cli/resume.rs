//! Runs that are killed, fail or are redone lose no paid work.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Project, Reply, Request, Text, wait_for_exit, wait_until};

/// A chain of `a`, `b` and `c`.
fn relay(script: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Project {
    let project = Project::with_model(script);
    project
        .agents(&["a", "b", "c"])
        .card("relay", "type: chain\nsequence: [a, b, c]\ndefault: true");
    project
}

fn second_call_hangs(request: &Request) -> Reply {
    if request.number == 1 { Reply::hang() } else { Reply::echo(request) }
}

#[test]
fn a_run_stopped_by_a_signal_during_a_model_call_resumes_at_that_call() {
    for (signal, code) in
        [(Signal::KILL, None), (Signal::INT, Some(130)), (Signal::TERM, Some(130))]
    {
        let project = relay(second_call_hangs);
        let running = project.spawn(&["-m", "x"]);
        wait_until("b is asked", || project.requests().len() == 2);
        assert_eq!(running.stop(signal).code, code);
        assert_eq!(project.run(&["--resume"]).ok(), "c(b(a(x)))");
        assert_eq!(project.callers(), ["a", "b", "b", "c"]);
    }
}

#[test]
fn a_killed_parallel_keeps_the_branches_that_had_finished() {
    let project = Project::with_model(|request| match request.agent() {
        "slow" if request.number < 2 => Reply::hang(),
        _ => Reply::echo(request),
    });
    project.agents(&["slow", "quick"]).card("both", "type: parallel\nfan_out: [slow, quick]");
    let running = project.spawn(&["--agent", "both", "-m", "x"]);
    wait_until("both are asked", || project.requests().len() == 2);
    wait_until("one answer is saved", || {
        std::fs::read_to_string(project.journal()).unwrap().contains(r#""type":"model""#)
    });
    assert_eq!(running.stop(Signal::KILL).code, None);
    project.run(&["--resume"]).ok().has("slow(x)").has("quick(x)");
    assert_eq!(project.callers()[2..], ["slow"]);
}

/// Kills fa while the MCP server is inside `tool`, which would now answer if it were asked again.
fn killed_during(tool: &'static str) -> Project {
    let project = Project::with_model(move |request| match request.message() {
        "work" => Reply::in_turn(request, &[(tool, json!({}))]),
        _ => Reply::text("noted"),
    });
    let running = project.mcp(&[], "").spawn(&["--servers", "kit", "-m", "work"]);
    wait_until("the tool is called", || !project.read("calls").is_empty());
    assert_eq!(running.stop(Signal::KILL).code, None);
    wait_for_exit(&project.read("pids"));
    project.write("release", "");
    project
}

#[test]
fn a_tool_call_that_was_killed_is_reported_and_not_repeated() {
    let project = killed_during("kit__hang");
    project.run(&["--resume"]).ok().has("interrupted");
    assert_eq!((&*project.read("calls"), project.requests().len()), ("hang\n", 2));
}

#[test]
fn a_read_only_tool_call_that_was_killed_is_made_again() {
    let project = killed_during("kit__peek");
    assert_eq!(project.run(&["--resume"]).json(0), json!(["released"]));
}

#[test]
fn a_new_message_after_a_killed_tool_call_gives_that_call_a_result() {
    let project = killed_during("kit__hang");
    assert_eq!(project.run(&["--resume", "-m", "never mind"]).ok(), "noted");
    project.requests()[1].results()[0].has("interrupted");
}

#[test]
fn a_failed_run_says_how_to_resume_and_goes_on_from_the_failure() {
    let project = relay(|request| match request.number {
        2 => Reply::error(400, "not today"),
        _ => Reply::echo(request),
    });
    let output = project.run(&["-m", "x"]);
    output.fails(1).has("`c`").has("not today").has("--resume");
    assert_eq!(output.stdout, "");
    assert_eq!(project.run(&["--resume"]).ok(), "c(b(a(x)))");
    assert_eq!(project.callers(), ["a", "b", "c", "c"]);
}

#[test]
fn resuming_a_finished_run_prints_its_answer_again_for_free() {
    let project = relay(Reply::echo);
    assert_eq!(project.run(&["-m", "x"]).ok(), project.run(&["--resume"]).ok());
    assert_eq!(project.requests().len(), 3);
}

#[test]
fn a_message_continues_the_conversation_with_the_saved_model_unless_another_is_given() {
    let project = Project::new();
    project.card("pal", "").run(&["--agent", "pal", "--model", "generic.first", "-m", "one"]).ok();
    project.run(&["--resume", "-m", "two"]).ok();
    project.run(&["--resume", "latest", "--model", "generic.second", "-m", "three"]).ok();
    let requests = project.requests();
    assert_eq!([&requests[1].model, &requests[2].model], ["first", "second"]);
    assert_eq!(requests[2].texts(), ["one", "pal(one)", "two", "pal(two)", "three"]);
}

#[test]
fn redo_runs_one_agent_again_and_whatever_its_answer_changes() {
    let project = relay(Reply::echo);
    project.run(&["-m", "x"]).ok();
    project.card_saying("b", "", "better");
    assert_eq!(project.run(&["--resume", "latest", "--redo", "b"]).ok(), "c(better(a(x)))");
    assert_eq!(project.callers()[3..], ["better", "c"]);

    // The redone run takes the place of the old one in every history.
    project.run(&["--resume", "--agent", "c", "-m", "y"]).ok();
    assert_eq!(project.requests()[5].texts(), ["better(a(x))", "c(better(a(x)))", "y"]);
}

#[test]
fn redo_pays_for_one_step_when_its_answer_is_the_same() {
    let project = relay(Reply::echo);
    project.run(&["-m", "x"]).ok();
    assert_eq!(project.run(&["--resume", "latest", "--redo", "a"]).ok(), "c(b(a(x)))");
    assert_eq!(project.callers()[3..], ["a"]);
}

#[test]
fn redo_refuses_an_agent_that_took_no_part() {
    let project = relay(Reply::echo);
    project.card("bystander", "").run(&["-m", "x"]).ok();
    project.run(&["--resume", "latest", "--redo", "bystander"]).fails(2).has("bystander");
    assert_eq!(project.requests().len(), 3);
}

#[test]
fn a_second_writer_is_refused_and_can_fork_instead() {
    let project = relay(second_call_hangs);
    let _first = project.spawn(&["-m", "x"]);
    wait_until("b is asked", || project.requests().len() == 2);
    project.run(&["--resume"]).fails(2).has("in use").has("fa session fork");
    project.run(&["session", "delete", "latest"]).fails(2).has("in use");
    let copy = project.run(&["session", "fork"]).ok();
    assert_eq!(project.run(&["--resume", &copy]).ok(), "c(b(a(x)))");
    assert_eq!(project.callers(), ["a", "b", "b", "c"]);
}

#[test]
fn there_must_be_a_session_to_resume() {
    let project = Project::new();
    project.run(&["--resume"]).fails(2).has("no saved session");
    project.run(&["--resume", "nonesuch"]).fails(2).has("nonesuch");
    project.run(&["--no-home", "--resume"]).fails(2).has("--no-home");
}
