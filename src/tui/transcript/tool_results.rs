//! Where and when a finished tool call is printed. [`ToolCallView`] says how it looks.

use super::Transcript;
use super::steps::Visibility;
use super::tool_call::{AnsweredApproval, ToolCallView, is_call_step};
use crate::session::StepKey;
use crate::tui::output::Output;
use crate::tui::text::Line;

/// The result of a chain's latest `run` or `tool` step. It waits for the next step to begin,
/// because if none does it may be the chain's answer, and is then shown as that.
pub(super) struct HeldResult {
    /// The call's index in `tool_calls`.
    pub(super) call: usize,
    pub(super) title: Vec<Output>,
    body: Vec<Line>,
    /// The output that has come since, which is held back behind it.
    pub(super) deferred_output: Vec<Output>,
}

impl Transcript {
    /// Notes that the person was asked about a running tool call.
    pub fn note_approval(&mut self, key: &StepKey, approval: AnsweredApproval) {
        if let Some(call) = self.running_calls.get_mut(key) {
            call.approval = approval;
            self.is_after_one_line_call = false;
        }
    }

    pub(super) fn finish_tool_call(&mut self, key: &StepKey, mut call: ToolCallView) {
        if let Some(step) = self.step_at(key) {
            if step.visibility == Visibility::OnlyCounted {
                return;
            }
            if is_call_step(step.kind) {
                call.label_with_step(&step.agent);
            }
        }
        if self.display.tools {
            self.show_tool_call(key, &call);
        }
        self.tool_calls.push(call);
    }

    fn show_tool_call(&mut self, key: &StepKey, call: &ToolCallView) {
        let title_start = self.out.len();
        let streaming_owner = self.owner(key).filter(|owner| {
            let step = &self.steps[owner];
            step.visibility == Visibility::Streamed && step.has_called_model
        });
        if let Some(owner) = streaming_owner {
            if !self.is_after_one_line_call || self.under_heading.as_ref() != Some(&owner) {
                self.begin_section(&owner);
            }
            self.print([call.title(None, self.columns)]);
        } else {
            self.under_heading = None;
            self.out.push(Output::Gap);
            self.print([call.title(Some(&call.agent), self.columns)]);
        }
        let index = self.tool_calls.len();
        let body = if self.display.truncate_tools {
            call.short_body(index + 1, self.columns)
        } else {
            call.body()
        };
        self.is_after_one_line_call = body.is_empty();
        if self.step_at(key).is_some_and(|step| is_call_step(step.kind) && !step.is_concurrent) {
            let title = self.out.split_off(title_start);
            self.held_result =
                Some(HeldResult { call: index, title, body, deferred_output: Vec::new() });
        } else {
            self.print(body);
        }
    }

    pub(super) fn release_held_result(&mut self) {
        if let Some(HeldResult { title, body, deferred_output, .. }) = self.held_result.take() {
            self.print(title);
            self.print(body);
            self.print(deferred_output);
        }
    }
}
