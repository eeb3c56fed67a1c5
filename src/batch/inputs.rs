//! What a row asks of a card: a message, and the inputs that its columns fill.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::rows::{field, text_of};
use crate::environment::card::{InputError, Inputs};
use crate::environment::schema::Schema;
use crate::message::{JsonObject, Message, Part, Role};
use crate::runtime::Task;
use crate::session::Digest;

/// One row's task. It is sent to workers, so the names in its JSON must never change.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RowRequest {
    pub message: String,
    #[serde(default, skip_serializing_if = "JsonObject::is_empty")]
    pub inputs: JsonObject,
    /// The files themselves, since a worker's machine does not have them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<Part>,
}

impl RowRequest {
    /// A text that changes whenever the request does. With no inputs or attachments it is the
    /// message, which is what the names in existing work folders are made from.
    pub fn fingerprint(&self) -> Cow<'_, str> {
        let mut fingerprint = Cow::from(&self.message);
        if !self.inputs.is_empty() {
            let mut inputs = Value::from(self.inputs.clone());
            inputs.sort_all_objects();
            fingerprint = format!("{fingerprint}\0{inputs}").into();
        }
        if !self.attachments.is_empty() {
            let attachments = Digest::of(json!(self.attachments).to_string());
            fingerprint = format!("{fingerprint}\0{attachments}").into();
        }
        fingerprint
    }

    pub fn into_task(self, schema: Option<&Schema>) -> Task {
        let task = if self.attachments.is_empty() {
            Task::new(self.message)
        } else {
            let words = Some(self.message).filter(|message| !message.trim().is_empty());
            let parts = words.map(Part::text).into_iter().chain(self.attachments).collect();
            Task::of(vec![Message::new(Role::User, parts)])
        };
        task.with_inputs(self.inputs).with_output_schema(schema.cloned().map(Into::into))
    }
}

/// Whether any of the columns is named after an input.
pub fn fills_an_input(inputs: &Inputs, fields: &JsonObject) -> bool {
    inputs.names().any(|name| field(fields, name).is_some())
}

/// The values that a row gives, in their declared types. A blank cell gives none, so its input
/// needs a variable or a default.
pub fn inputs_in_row(
    inputs: &Inputs,
    fields: &JsonObject,
    variables: &BTreeMap<String, String>,
) -> Result<JsonObject, InputError> {
    let mut given = JsonObject::new();
    for (name, input) in inputs.iter() {
        let cell = field(fields, name).filter(|cell| !text_of(cell).trim().is_empty());
        if let Some(cell) = cell {
            given.insert(name.into(), input.convert(name, cell.clone())?);
        } else if let Some(text) = variables.get(name) {
            input.convert(name, text.as_str().into())?;
        } else if input.default().is_none() {
            return Err(InputError::Missing { name: name.into() });
        }
    }
    Ok(given)
}

#[test]
fn a_row_with_no_inputs_is_named_and_sent_as_its_message_alone() {
    let request =
        RowRequest { message: "hi".into(), inputs: JsonObject::new(), attachments: Vec::new() };
    assert_eq!(request.fingerprint(), "hi");
    assert_eq!(serde_json::to_string(&request).unwrap(), r#"{"message":"hi"}"#);
}
