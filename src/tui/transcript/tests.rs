//! Events in, and what a terminal shows out.

use serde_json::{Value, json};

use super::*;
use crate::message::{Arguments, Usage};
use crate::tui::output::OutputQueue;
use crate::tui::screen::{LiveArea, Screen, Size, TerminalCapabilities};

const SIZE: Size = Size { columns: 60, rows: 80 };

struct Fixture {
    transcript: Transcript,
    output: OutputQueue,
}

impl Fixture {
    fn new() -> Self {
        let display = Display {
            chat: true,
            tools: true,
            truncate_tools: true,
            streaming: true,
            progress: true,
        };
        Self {
            transcript: Transcript::new(display),
            output: OutputQueue::new(TerminalCapabilities::Plain),
        }
    }

    fn emit(&mut self, event: Event) {
        self.output.push(self.transcript.apply(event, SIZE.text_columns()));
    }

    fn start(&mut self, step: &StepKey, agent: &str, kind: &'static str, concurrent: bool) {
        let call = step.child(1);
        let step = step.clone();
        self.emit(Event::StepStarted {
            step,
            agent: agent.into(),
            kind,
            concurrent,
            instance: false,
            plan: Vec::new(),
        });
        if kind == "agent" {
            self.emit(Event::ModelStarted {
                step: call,
                agent: agent.into(),
                model: String::new(),
                aside: false,
            });
        }
    }

    fn say(&mut self, step: &StepKey, text: &str) {
        self.emit(Event::Text { step: step.child(1), text: text.into() });
    }

    fn end_reply(&mut self, step: &StepKey) {
        self.emit(Event::ModelFinished {
            step: step.child(1),
            agent: String::new(),
            model: String::new(),
            usage: Usage::default(),
            cost_usd: None,
            elapsed_ms: 1,
            reused: false,
            cached: false,
        });
    }

    fn finish(&mut self, step: &StepKey, text: &str) {
        self.emit(Event::StepFinished {
            step: step.clone(),
            agent: String::new(),
            status: "ok",
            text: Some(text.into()),
            error: None,
            elapsed_ms: 1,
        });
    }

    fn call(
        &mut self,
        name: &str,
        arguments: Value,
        result: Result<&str, &str>,
        approval: AnsweredApproval,
    ) {
        let step = StepKey::root(1).child(2);
        let name = name.to_owned();
        let arguments = Arguments::Object(serde_json::from_value(arguments).unwrap());
        self.emit(Event::ToolStarted {
            step: step.clone(),
            agent: "dev".into(),
            name: name.clone(),
            arguments,
        });
        self.transcript.note_approval(&step, approval);
        let text = result.unwrap_or_else(|error| error).into();
        let is_error = result.is_err();
        self.emit(Event::ToolFinished {
            step,
            name,
            text,
            is_error,
            elapsed_ms: 1500,
            diff: None,
            reused: false,
        });
    }

    fn of_one_agent() -> Self {
        let mut run = Self::new();
        let root = StepKey::root(1);
        run.start(&root, "dev", "agent", false);
        run.say(&root, "Let me look.");
        run.end_reply(&root);
        run
    }

    fn screen(mut self) -> vt100::Screen {
        let mut bytes = Vec::new();
        Screen::new(&mut bytes, TerminalCapabilities::Color).draw(
            SIZE,
            &self.output.take_ready(),
            LiveArea::default(),
        );
        let mut terminal = vt100::Parser::new(80.try_into().unwrap(), 60.try_into().unwrap(), 0);
        terminal.process(&bytes);
        terminal.screen().clone()
    }
}

#[test]
fn tool_calls_are_compact_blocks() {
    let mut run = Fixture::of_one_agent();
    let numbers: String = (1..=20).map(|number| format!("{number}\n")).collect();
    run.call("execute", json!({"command": "seq 20"}), Ok(&numbers), AnsweredApproval::default());
    run.call("list", json!({}), Ok(&numbers), AnsweredApproval::default());
    run.call(
        "find",
        json!({"word": "世界".repeat(30), "n": 2}),
        Ok(&"wide ".repeat(20)),
        AnsweredApproval::default(),
    );
    run.call(
        "read_text_file",
        json!({"path": "gone"}),
        Err("no file\x1b[2J"),
        AnsweredApproval::default(),
    );
    insta::assert_snapshot!(run.screen().contents());
}

#[test]
fn an_edit_is_a_coloured_diff_unless_its_approval_showed_it() {
    let mut run = Fixture::of_one_agent();
    let diff = Ok("@@ -1,2 +1,2 @@\n same\n-old\n+new\n");
    run.call("edit_file", json!({"path": "unasked.rs"}), diff, AnsweredApproval::default());
    let approval =
        AnsweredApproval { waited: std::time::Duration::from_millis(1490), showed_diff: true };
    run.call("edit_file", json!({"path": "approved.rs"}), diff, approval);
    let screen = run.screen();
    let colour = |row| screen.cell(row, 6).unwrap().fgcolor();
    assert_eq!([colour(5), colour(6)], [vt100::Color::Idx(1), vt100::Color::Idx(2)]);
    insta::assert_snapshot!(screen.contents());
}

fn tagged(agent: &str, answer: &str) -> String {
    format!("<fastagent:response agent=\"{agent}\">\n{answer}\n</fastagent:response>\n\n")
}

#[test]
fn concurrent_answers_do_not_interleave_and_are_shown_once() {
    let mut run = Fixture::new();
    let root = StepKey::root(1);
    let fan = root.child(1);
    let left = root.child(1).child(1);
    let right = root.child(1).child(2);
    run.start(&root, "desk", "router", false);
    run.emit(Event::Note { step: root.clone(), agent: "desk".into(), text: "chose fan".into() });
    run.start(&fan, "fan", "parallel", false);
    run.start(&left, "left", "agent", true);
    run.start(&right, "right", "agent", true);
    for (step, text) in [(&left, "l1\n\n"), (&right, "r1\n\n"), (&left, "l2"), (&right, "r2")] {
        run.say(step, text);
    }
    run.finish(&right, "r1\n\nr2");
    run.finish(&left, "l1\n\nl2");
    let all = tagged("left", "l1\n\nl2") + &tagged("right", "r1\n\nr2");
    run.finish(&fan, &all);
    run.finish(&root, &all);
    insta::assert_snapshot!(run.screen().contents());
}

#[test]
fn answers_past_those_listed_come_at_the_end_without_their_tags() {
    let mut run = Fixture::new();
    let root = StepKey::root(1);
    let mut all = String::new();
    run.start(&root, "fan", "parallel", false);
    for number in 1..=15 {
        run.start(&root.child(number), &format!("w{number}"), "agent", true);
        run.finish(&root.child(number), "yes");
        all += &tagged(&format!("w{number}"), "yes");
    }
    run.finish(&root, &all);
    let expected: Vec<_> = (1..=15).map(|number| format!("● w{number}\nyes")).collect();
    assert_eq!(run.screen().contents().trim_end(), expected.join("\n\n"));
}
