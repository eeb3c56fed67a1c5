//! Which rows run, and the request that each becomes. All of it is checked before any call.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use indexmap::IndexSet;
use serde_json::Value;

use super::attachments::{AttachmentFolders, names_in};
use super::inputs::{RowRequest, fills_an_input, inputs_in_row};
use super::row_result::RowError;
use super::rows::{Row, Rows, field, field_at_path, text_of};
use crate::environment::card::{InputError, Inputs};
use crate::environment::template::Template;
use crate::environment::{Diagnostic, Diagnostics, short_path};
use crate::message::JsonObject;
use crate::spelling::suggest;
use crate::text::count;

/// The placeholder for all of a row's fields, as JSON.
const WHOLE_ROW: &str = "row_json";
/// How many column names are kept for warnings. Each JSONL row may bring new ones.
const MAX_COLUMNS: usize = 100;
/// How many rows with a wrong input are reported at once.
const MAX_INPUT_ERRORS: usize = 10;

/// The input, and how rows are chosen from it: the offset, then the sample, then the limit.
pub struct Plan {
    pub input: PathBuf,
    /// Which of a workbook's sheets.
    pub sheet: Option<String>,
    /// With none, a row that fills no input is sent as JSON.
    pub template: Option<Template>,
    /// The card's inputs, which columns fill.
    pub inputs: Inputs,
    pub variables: BTreeMap<String, String>,
    pub id_field: Option<String>,
    /// The fields that name files to attach.
    pub attach_fields: Vec<String>,
    pub attachment_folders: AttachmentFolders,
    pub offset: usize,
    pub limit: usize,
    pub sample: Option<Sample>,
}

/// A random choice of rows, which is the same for the same seed.
#[derive(Clone, Copy)]
pub struct Sample {
    pub size: usize,
    pub seed: u64,
}

/// A row that is ready to run.
pub struct PlannedRow {
    pub id: Value,
    pub number: u64,
    pub fields: Option<JsonObject>,
    /// An error if the row itself is at fault, which fails it with no model call.
    pub request: Result<RowRequest, RowError>,
}

/// What a first reading of the input found.
pub struct Selection {
    pub input_rows: u64,
    /// The numbers of the rows to run.
    pub numbers: Vec<u64>,
    /// What fa has to guess or leave out of the input.
    pub warnings: Vec<Diagnostic>,
    /// The first hundred column names, each with no value.
    columns: JsonObject,
}

impl Plan {
    /// The template's placeholders.
    pub fn placeholders(&self) -> Vec<&str> {
        let placeholders = self.template.iter().flat_map(Template::placeholders);
        placeholders.map(|placeholder| placeholder.name).collect()
    }

    /// Whether a column is named after one of the card's inputs.
    pub fn fills_inputs(&self, selection: &Selection) -> bool {
        fills_an_input(&self.inputs, &selection.columns)
    }

    /// The columns that are in no message, and are neither an input nor the id.
    pub fn unused_columns<'a>(&self, selection: &'a Selection) -> Vec<&'a str> {
        let mut names = self.placeholders();
        let is_sent_as_json = self.template.is_none() && !self.fills_inputs(selection);
        if is_sent_as_json || names.contains(&WHOLE_ROW) {
            return Vec::new();
        }
        names.extend(self.inputs.names());
        names.extend(self.fields_named_by_flags());
        let matched = names.iter().filter_map(|name| field_at_path(&selection.columns, name));
        let used: Vec<_> = matched.map(|matched| matched.column).collect();
        let unused = selection.columns.keys().filter(|column| !used.contains(column));
        unused.map(String::as_str).collect()
    }

    /// The template's variables whose place a column of the same name takes.
    pub fn shadowed_variables(&self, selection: &Selection) -> IndexSet<&str> {
        let is_shadowed = |name: &&str| {
            self.variables.contains_key(*name) && field(&selection.columns, name).is_some()
        };
        self.placeholders().into_iter().filter(is_shadowed).collect()
    }

    /// The id field, and the fields that name attachments.
    fn fields_named_by_flags(&self) -> impl Iterator<Item = &str> {
        self.id_field.iter().chain(&self.attach_fields).map(String::as_str)
    }

    /// The fields that rows must have: those that flags name, and the template's placeholders that
    /// no variable fills.
    fn required_fields(&self) -> Vec<&str> {
        let placeholders = self
            .placeholders()
            .into_iter()
            .filter(|name| *name != WHOLE_ROW && !self.variables.contains_key(*name));
        placeholders.chain(self.fields_named_by_flags()).collect()
    }

    /// The names by which a sheet's header is found.
    fn likely_columns(&self) -> Vec<&str> {
        self.required_fields().into_iter().chain(self.inputs.names()).collect()
    }

    /// Finds the chosen rows that lack an input, or give one that does not fit.
    pub fn check_inputs(&self, selection: &Selection) -> Result<(), Diagnostics> {
        if self.inputs.is_empty() {
            return Ok(());
        }
        let file = short_path(&self.input).display();
        let mut errors = Vec::new();
        for Row { number, fields } in self.rows(&selection.numbers)? {
            let Ok(fields) = fields else { continue };
            let Err(why) = inputs_in_row(&self.inputs, &fields, &self.variables) else { continue };
            let error = Diagnostic::new(format!("row {number} of {file}: {why}"));
            if let InputError::Missing { name } = &why
                && field(&selection.columns, name).is_none()
            {
                let columns = suggest(name, selection.columns.keys().map(String::as_str));
                let help = format!("no column has that name, and no --var; {columns}");
                return Err(error.help(help).into());
            }
            errors.push(error);
            if errors.len() == MAX_INPUT_ERRORS {
                break;
            }
        }
        Diagnostics(errors).into_result()
    }

    /// Reads each file that a chosen row attaches, so that a wrong name is found before any call.
    /// Gives a warning for what is left out.
    pub fn check_attachments(&self, selection: &Selection) -> Result<Vec<Diagnostic>, Diagnostics> {
        if self.attach_fields.is_empty() {
            return Ok(Vec::new());
        }
        let file = short_path(&self.input).display();
        let mut errors = Vec::new();
        let mut warnings = Vec::new();
        let mut without_files = 0;
        for Row { number, fields } in self.rows(&selection.numbers)? {
            let Ok(fields) = fields else { continue };
            let names = self.attachment_names(&fields);
            let mut warn = |text| warnings.push(format!("row {number}: {text}"));
            match self.attachment_folders.read(&names, &mut warn) {
                Ok(parts) => without_files += usize::from(parts.is_empty()),
                Err(why) => errors.push(Diagnostic::new(format!("row {number} of {file}: {why}"))),
            }
            if errors.len() == MAX_INPUT_ERRORS {
                break;
            }
        }
        Diagnostics(errors).into_result()?;
        if warnings.len() > MAX_INPUT_ERRORS {
            let more = count(warnings.split_off(MAX_INPUT_ERRORS).len(), "more warning");
            warnings.push(format!("and {more} about attached files"));
        }
        if without_files > 0 {
            warnings.push(format!("no file is attached to {}", count(without_files, "row")));
        }
        Ok(warnings.into_iter().map(|text| Diagnostic::new(text).into_warning()).collect())
    }

    fn attachment_names(&self, fields: &JsonObject) -> Vec<String> {
        let cells =
            self.attach_fields.iter().filter_map(|name| field_at_path(fields, name)?.value());
        cells.flat_map(|cell| names_in(&cell)).collect()
    }

    fn open(&self) -> Result<Rows, Diagnostic> {
        Rows::open(&self.input, self.sheet.as_deref(), &self.likely_columns())
    }

    /// Reads the input once, to check it and to choose the rows to run.
    pub fn select(&self) -> Result<Selection, Diagnostic> {
        let mut missing = self.required_fields();
        let mut columns = IndexSet::new();
        let mut ids = HashSet::new();
        let mut input_rows = 0;
        let input = short_path(&self.input).display();
        let mut rows = self.open()?;
        while let Some(Row { number, fields }) = rows.next() {
            input_rows = number;
            let fields = match fields {
                Ok(fields) => fields,
                Err(fault) if fault.ends_the_file() => return Err(rows.error(&fault)),
                Err(_) => continue,
            };
            missing.retain(|name| field_at_path(&fields, name).and_then(|it| it.value()).is_none());
            let room = MAX_COLUMNS.saturating_sub(columns.len());
            columns.extend(fields.keys().take(room).cloned());
            if let Some(id) = self.id_of(&fields).as_ref().map(text_of)
                && !ids.insert(id.clone())
            {
                let error =
                    Diagnostic::new(format!("row {number} of {input} repeats the id `{id}`"));
                return Err(error.help(
                    "ids must be distinct; without --id-field, rows are known by their numbers",
                ));
            }
        }
        if input_rows > 0
            && let Some(name) = missing.first()
        {
            let error = Diagnostic::new(format!("no row of {input} has the field `{name}`"));
            return Err(error.help(advice_on_missing_field(name, &columns, &rows)));
        }
        let numbers = self.choose_numbers(input_rows);
        let columns = columns.into_iter().map(|name| (name, Value::Null)).collect();
        Ok(Selection { input_rows, numbers, warnings: rows.warnings(), columns })
    }

    /// Applies the offset, the sample and the limit. The numbers are sorted.
    fn choose_numbers(&self, input_rows: u64) -> Vec<u64> {
        let mut numbers: Vec<_> = (1..=input_rows).skip(self.offset).collect();
        if let Some(Sample { size, seed }) = self.sample {
            numbers = fastrand::Rng::with_seed(seed)
                .choose_multiple(numbers.iter().copied(), size.min(numbers.len()));
            numbers.sort_unstable();
        }
        numbers.truncate(self.limit);
        numbers
    }

    fn id_of(&self, fields: &JsonObject) -> Option<Value> {
        field_at_path(fields, self.id_field.as_deref()?)?
            .value()
            .filter(|id| !text_of(id).trim().is_empty())
    }

    /// Reads the input again, and gives the rows with these `numbers`, which must be sorted.
    pub fn planned_rows<'a>(
        &'a self,
        numbers: &'a [u64],
    ) -> Result<impl Iterator<Item = PlannedRow> + 'a, Diagnostic> {
        Ok(self.rows(numbers)?.map(|row| self.plan_row(row)))
    }

    fn rows<'a>(
        &self,
        numbers: &'a [u64],
    ) -> Result<impl Iterator<Item = Row> + use<'a>, Diagnostic> {
        let rows = self.open()?.take_while(|row| Some(&row.number) <= numbers.last());
        Ok(rows.filter(|row| numbers.binary_search(&row.number).is_ok()))
    }

    fn plan_row(&self, Row { number, fields }: Row) -> PlannedRow {
        let id = fields.as_ref().ok().and_then(|fields| self.id_of(fields));
        let request = match (&fields, &self.id_field) {
            (Err(why), _) => Err(RowError::invalid_row(why.to_string())),
            (_, Some(name)) if id.is_none() => {
                Err(RowError::new("MissingIdField", format!("the row has no `{name}`")))
            }
            (Ok(fields), _) => self.request(fields),
        };
        let id = match id {
            Some(id) => id,
            // A bare number could be another row's id.
            None if self.id_field.is_some() => format!("row {number}").into(),
            None => number.into(),
        };
        PlannedRow { id, number, fields: fields.ok(), request }
    }

    fn request(&self, fields: &JsonObject) -> Result<RowRequest, RowError> {
        let inputs = inputs_in_row(&self.inputs, fields, &self.variables)
            .map_err(|why| RowError::invalid_row(why.to_string()))?;
        let message = match &self.template {
            Some(template) => self.fill(template, fields)?,
            None if fills_an_input(&self.inputs, fields) => String::new(),
            None => format!("{:#}", Value::from(fields.clone())),
        };
        // `check_attachments` has given the warnings.
        let attachments = self.attachment_folders.read(&self.attachment_names(fields), &mut drop);
        let attachments = attachments.map_err(|why| RowError::invalid_row(why.to_string()))?;
        if message.trim().is_empty()
            && attachments.is_empty()
            && !fills_an_input(&self.inputs, fields)
        {
            return Err(RowError::invalid_row("the row makes an empty message"));
        }
        Ok(RowRequest { message, inputs, attachments })
    }

    fn fill(&self, template: &Template, fields: &JsonObject) -> Result<String, RowError> {
        let mut missing = None;
        let text = template.fill(|placeholder| {
            let value = match placeholder.name {
                WHOLE_ROW => serde_json::to_string_pretty(fields).ok(),
                name => match field_at_path(fields, name).and_then(|it| it.value()) {
                    Some(value) => Some(text_of(&value)),
                    None => self.variables.get(name).cloned(),
                },
            };
            if value.is_none() && missing.is_none() {
                missing = Some(format!("the row has no `{}`", placeholder.name));
            }
            value
        });
        match missing {
            Some(why) => Err(RowError::new("MissingTemplateField", why)),
            None => Ok(text),
        }
    }
}

fn advice_on_missing_field(name: &str, columns: &IndexSet<String>, rows: &Rows) -> String {
    if columns.is_empty() {
        return "none of its rows could be read; JSON must be one object on each line, or one array of objects".into();
    }
    let suggestion = suggest(name, columns.iter().map(String::as_str));
    match rows.other_sheets_hint() {
        Some(hint) => format!("{hint}; {suggestion}"),
        None => suggestion,
    }
}
