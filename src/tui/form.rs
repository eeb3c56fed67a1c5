//! Forms from MCP elicitation, `human_input` and a card's inputs: a question for each field, then a
//! review.

use jsonschema::error::ValidationErrorKind;
use serde_json::Value;

use super::dialog::{Choice, Dialog, DialogReply};
use super::handle::UiHandle;
use super::message::UiMessage;
use super::screen::columns;
use super::text::{ACCENT, AGENT, DIM, PLAIN, block, line, span};
use crate::environment::card::convert_to_schema;
use crate::message::JsonObject;
use crate::text::excerpt;
use crate::tools::human::{Form, FormBody, FormReply};
use crate::tools::process::open_in_browser;

/// `None` if the person cancels.
pub async fn fill(ui: &UiHandle, form: Form) -> Option<FormReply> {
    let mut intro = vec![line([(&form.asker, AGENT), (" asks", PLAIN)])];
    intro.extend(block(span("  ", PLAIN), &form.message, PLAIN, columns()));
    ui.print(intro);
    match form.body {
        FormBody::Fields(schema) => fill_fields(ui, &schema, Purpose::Reply).await,
        FormBody::Url(address) => offer_page(ui, &address).await,
    }
}

async fn offer_page(ui: &UiHandle, address: &str) -> Option<FormReply> {
    let Ok(url) = url::Url::parse(address) else {
        ui.info(format!("The request is cancelled, because this is no URL: {address}"));
        return None;
    };
    let question = format!("Open this page on {}?", url.host_str().unwrap_or_default());
    if !ui.confirm(&question, vec![line([("  ", PLAIN), (url.as_str(), PLAIN)])]).await? {
        return Some(FormReply::Decline);
    }
    if let Err(error) = open_in_browser(&url) {
        ui.info(format!("No browser could be started ({error}); open the link yourself."));
    }
    Some(FormReply::Accept(JsonObject::new()))
}

/// Why a form is filled in, which decides how its review ends.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// A server or an agent has asked, and may be declined.
    Reply,
    Inputs,
}

/// `None` if the person cancels.
pub async fn fill_fields(ui: &UiHandle, schema: &Value, purpose: Purpose) -> Option<FormReply> {
    let mut fields = fields_of(schema);
    let decision = match &mut fields[..] {
        // A form with one field needs no review. Its list of choices has a way to decline, and an
        // answer that is left empty leads to the review, which has one too.
        [only] => {
            only.may_be_declined = matches!(purpose, Purpose::Reply);
            let decision = only.ask(ui, "cancels").await?;
            only.may_be_declined = false;
            if decision == Decision::Send && only.is_missing() {
                review(ui, &mut fields, purpose).await?
            } else {
                decision
            }
        }
        _ => {
            // Only what must be answered is asked outright; the review reaches the rest.
            for field in fields.iter_mut().filter(|field| field.is_missing()) {
                field.ask(ui, "cancels").await?;
            }
            review(ui, &mut fields, purpose).await?
        }
    };
    if decision == Decision::Decline {
        return Some(FormReply::Decline);
    }

    let mut lines = Vec::new();
    let mut answers = JsonObject::new();
    for field in fields.into_iter().filter(|field| !field.value.is_null()) {
        let title = span(format!("  {}: ", field.title()), DIM);
        lines.extend(block(title, &field.display_value(), ACCENT, columns()));
        answers.insert(field.name.into(), field.value);
    }
    ui.send(UiMessage::Print(lines.into_iter().map(Into::into).collect()));
    Some(FormReply::Accept(answers))
}

fn fields_of(schema: &Value) -> Vec<FormField<'_>> {
    let required = schema["required"].as_array();
    let mut fields = Vec::new();
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        fields.push(FormField {
            name,
            schema: property,
            required: required.is_some_and(|names| names.contains(&name.as_str().into())),
            may_be_declined: false,
            value: property["default"].clone(),
        });
    }
    fields
}

#[derive(Clone, Copy, PartialEq)]
enum Decision {
    Send,
    Decline,
}

/// Lets the person change any answer, until they decide. `None` if they cancel.
async fn review(ui: &UiHandle, fields: &mut [FormField<'_>], purpose: Purpose) -> Option<Decision> {
    let (title, decisions): (_, &[_]) = match purpose {
        Purpose::Reply => (
            "Send these answers, or pick one to change",
            &[("Send", Decision::Send), ("Decline", Decision::Decline)],
        ),
        Purpose::Inputs => {
            ("Use these inputs, or pick one to change", &[("Use these", Decision::Send)])
        }
    };
    loop {
        let mut choices: Vec<_> =
            decisions.iter().map(|(label, _)| Choice::new(*label, "")).collect();
        for field in fields.iter() {
            let mark = if field.required { " *" } else { "" };
            choices.push(Choice::new(format!("{}{mark}", field.title()), field.display_value()));
        }
        let mut dialog = Dialog::pick(title, choices, 0);
        dialog.is_transient = true;
        let row = ui.pick(dialog).await?;
        let missing = fields.iter().position(FormField::is_missing);
        let index = match (decisions.get(row), missing) {
            (Some((_, Decision::Send)), Some(missing)) => missing,
            (Some((_, decision)), _) => return Some(*decision),
            (None, _) => row - decisions.len(),
        };
        fields[index].ask(ui, "goes back").await;
    }
}

/// One property of the form's JSON schema, with its answer so far.
struct FormField<'a> {
    name: &'a str,
    schema: &'a Value,
    required: bool,
    /// It is the only field of a form that can be declined. So its list offers "(decline)", and it
    /// may be left empty for now, even if it is required.
    may_be_declined: bool,
    /// Null when it is left out.
    value: Value,
}

/// One of the values that a field allows.
#[derive(Debug, PartialEq)]
struct FieldOption {
    value: Value,
    label: String,
}

#[derive(Debug, thiserror::Error)]
enum InvalidAnswer {
    #[error("An answer is required.")]
    Missing,
    #[error("That is not a valid {0}.")]
    Format(String),
    /// The validator's own message.
    #[error("{0}")]
    Schema(String),
}

fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl FormField<'_> {
    fn title(&self) -> &str {
        self.schema["title"].as_str().unwrap_or(self.name)
    }

    fn is_missing(&self) -> bool {
        self.required && self.value.is_null()
    }

    fn is_list(&self) -> bool {
        self.schema["type"] == "array"
    }

    /// The values that may be chosen, in any of the ways that schemas spell them. With none, the
    /// answer is typed.
    fn options(&self) -> Vec<FieldOption> {
        let schema = self.schema.get("items").unwrap_or(self.schema);
        let mut options = Vec::new();
        if let Some(values) = schema["enum"].as_array() {
            for (index, value) in values.iter().enumerate() {
                let label = schema["enumNames"].get(index).unwrap_or(value);
                options.push(FieldOption { value: value.clone(), label: text_of(label) });
            }
        } else if schema["type"] == "boolean" {
            options.push(FieldOption { value: true.into(), label: "Yes".into() });
            options.push(FieldOption { value: false.into(), label: "No".into() });
        } else if let Some(variants) = schema["oneOf"].as_array().or(schema["anyOf"].as_array()) {
            for variant in variants {
                let Some(value) = variant.get("const") else { continue };
                let label = variant.get("title").unwrap_or(value);
                options.push(FieldOption { value: value.clone(), label: text_of(label) });
            }
        }
        options
    }

    /// The answer as a list, whether or not it is one.
    fn values(&self) -> &[Value] {
        match &self.value {
            Value::Array(values) => values,
            value => std::slice::from_ref(value),
        }
    }

    fn display_value(&self) -> String {
        let options = self.options();
        let label = |value: &Value| match options.iter().find(|option| option.value == *value) {
            Some(option) => option.label.clone(),
            None => text_of(value),
        };
        self.values().iter().map(label).collect::<Vec<_>>().join(", ")
    }

    /// Asks until the answer is valid, and keeps it. `None` if the person presses Esc.
    async fn ask(&mut self, ui: &UiHandle, escape_hint: &'static str) -> Option<Decision> {
        let options = self.options();
        let mut typed = text_of(&self.value);
        let mut problem = None;
        let decline_row = options.len() + usize::from(!self.required);
        loop {
            let mut dialog = self.dialog(&options, &typed);
            dialog.problem = problem;
            dialog.escape_hint = Some(escape_hint);
            let value = match ui.ask(dialog).await {
                DialogReply::Cancelled => return None,
                DialogReply::Picked(picked) if picked == [decline_row] => {
                    return Some(Decision::Decline);
                }
                DialogReply::Picked(picked) => self.picked_value(&options, &picked),
                DialogReply::Text(text) => {
                    typed = text;
                    self.parse(&typed)
                }
            };
            match self.validate(&value) {
                Ok(()) => {
                    self.value = value;
                    return Some(Decision::Send);
                }
                Err(error) => problem = Some(error.to_string()),
            }
        }
    }

    fn dialog(&self, options: &[FieldOption], typed: &str) -> Dialog {
        let mut choices: Vec<_> =
            options.iter().map(|option| Choice::new(&option.label, "")).collect();
        let mut chosen =
            (0..options.len()).filter(|index| self.values().contains(&options[*index].value));
        let mut dialog = if options.is_empty() {
            Dialog::text(self.title(), typed)
        } else if self.is_list() {
            Dialog::multi_select(self.title(), choices, chosen.collect())
        } else {
            if !self.required {
                choices.push(Choice::new("(leave out)", ""));
            }
            if self.may_be_declined {
                choices.push(Choice::new("(decline)", ""));
            }
            Dialog::pick(self.title(), choices, chosen.next().unwrap_or(0))
        };
        let help = self.schema["description"].as_str().or(self.schema["format"].as_str());
        dialog.help = help.map(|help| excerpt(help, 400));
        dialog.is_transient = true;
        dialog
    }

    /// Null for "(leave out)", and for an optional list with nothing ticked.
    fn picked_value(&self, options: &[FieldOption], picked: &[usize]) -> Value {
        let picked_options = picked.iter().filter_map(|index| options.get(*index));
        let mut values = picked_options.map(|option| option.value.clone());
        let must_be_given = self.required && !self.may_be_declined;
        if self.is_list() && (must_be_given || !picked.is_empty()) {
            values.collect()
        } else {
            values.next().unwrap_or(Value::Null)
        }
    }

    fn parse(&self, typed: &str) -> Value {
        if typed.trim().is_empty() { Value::Null } else { convert_to_schema(typed, self.schema) }
    }

    fn validate(&self, value: &Value) -> Result<(), InvalidAnswer> {
        if value.is_null() {
            let is_missing = self.required && !self.may_be_declined;
            return if is_missing { Err(InvalidAnswer::Missing) } else { Ok(()) };
        }
        // A schema that is itself invalid is the server's to enforce.
        let Ok(validator) = jsonschema::options().should_validate_formats(true).build(self.schema)
        else {
            return Ok(());
        };
        validator.validate(value).map_err(|error| match error.kind() {
            ValidationErrorKind::Format { format } => InvalidAnswer::Format(format.to_string()),
            _ => InvalidAnswer::Schema(error.to_string()),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn field(schema: &Value) -> FormField<'_> {
        FormField { name: "f", schema, required: true, may_be_declined: false, value: Value::Null }
    }

    #[test]
    fn every_spelling_of_an_enum_gives_its_labels() {
        for schema in [
            json!({"enum": ["a"], "enumNames": ["Apple"]}),
            json!({"oneOf": [{"const": "a", "title": "Apple"}]}),
            json!({"type": "array", "items": {"anyOf": [{"const": "a", "title": "Apple"}]}}),
        ] {
            assert_eq!(
                field(&schema).options(),
                [FieldOption { value: json!("a"), label: "Apple".into() }]
            );
        }
    }

    #[test]
    fn formats_and_bounds_are_enforced() {
        for (schema, good, bad) in [
            (json!({"type": "string", "format": "email"}), "a@example.com", "a"),
            (json!({"type": "integer", "maximum": 5}), "5", "6"),
            (json!({"type": "number"}), "0.5", "half"),
        ] {
            let field = field(&schema);
            assert!(
                field.validate(&field.parse(good)).is_ok()
                    && field.validate(&field.parse(bad)).is_err(),
                "{schema}"
            );
        }
        assert!(field(&json!({"type": "array", "minItems": 2})).validate(&json!(["a"])).is_err());
    }
}
