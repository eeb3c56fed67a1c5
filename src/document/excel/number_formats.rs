//! Applies a cell's number format, to give the text that the sheet shows. A date is stored as a
//! number of days, and only its format makes it a date.

use std::collections::HashMap;
use std::rc::Rc;

use jiff::civil::{Date, DateTime, Time, date};
use ssfmt::{DateSystem, FormatOptions, NumberFormat};

use crate::document::xml::Element;

/// A spreadsheet keeps this many digits of a number.
pub const DIGITS: usize = 15;
/// Excel's own limit, in characters.
const MAX_CODE_LENGTH: usize = 255;
/// The number of the day after 9999-12-31.
const END_OF_DATES: f64 = 2_958_466.0;
const SECONDS_A_DAY: f64 = 86_400.0;

/// The number format of each of a workbook's cell styles.
pub struct NumberFormats {
    /// For each cell style. `None` is the General format.
    by_style: Vec<Option<Rc<NumberFormat>>>,
    options: FormatOptions,
}

impl NumberFormats {
    pub fn new(styles: &Element, date_system: DateSystem) -> Self {
        let children = |name| styles.child(name).map(|it| &it.children[..]).unwrap_or_default();
        let custom: HashMap<u32, &str> = children("numFmts")
            .iter()
            .filter_map(|it| Some((it.number("numFmtId")?, it.attribute("formatCode")?)))
            .collect();
        let mut parsed = HashMap::new();
        let mut by_style = Vec::new();
        for style in children("cellXfs") {
            let id = style.number("numFmtId").unwrap_or(0);
            let code = custom.get(&id).copied().or_else(|| built_in(id));
            by_style.push(parsed.entry(id).or_insert_with(|| code.and_then(parse)).clone());
        }
        Self { by_style, options: FormatOptions { date_system, ..FormatOptions::default() } }
    }

    /// The text of a cell that has this style. `stored` is the number as the file has it.
    pub fn show(&self, stored: &str, style: usize) -> String {
        let Some(number) = stored.parse().ok().filter(|number: &f64| number.is_finite()) else {
            return stored.into();
        };
        let shown = match self.by_style.get(style) {
            Some(Some(format)) if !is_long(stored) => self.apply(format, number),
            _ => None,
        };
        shown.unwrap_or_else(|| general(stored, number))
    }

    /// The same for a date that is stored as ISO 8601 text.
    pub fn show_date(&self, stored: &str, style: usize) -> String {
        let shown = match (self.by_style.get(style), self.day_number(stored)) {
            (Some(Some(format)), Some(number)) => self.apply(format, number),
            _ => None,
        };
        shown.unwrap_or_else(|| stored.into())
    }

    /// `None` where the sheet would show nothing, or `####`.
    fn apply(&self, format: &NumberFormat, number: f64) -> Option<String> {
        if format.is_date_format() && !(0.0..END_OF_DATES).contains(&number) {
            return None;
        }
        // Formats pad with spaces, to line figures up.
        let shown = format.try_format(ready_for_rounding(format, number), &self.options).ok()?;
        let words: Vec<_> = shown.split(' ').filter(|word| !word.is_empty()).collect();
        Some(words.join(" ")).filter(|shown| !shown.is_empty())
    }

    fn day_number(&self, stored: &str) -> Option<f64> {
        let epoch: Date = match self.options.date_system {
            DateSystem::Date1900 => date(1899, 12, 30),
            DateSystem::Date1904 => date(1904, 1, 1),
        };
        let stored = stored.trim_end_matches('Z');
        let moment = match stored.parse::<DateTime>() {
            Ok(moment) => moment,
            Err(_) => epoch.to_datetime(stored.parse::<Time>().ok()?),
        };
        let elapsed = moment.duration_since(epoch.to_datetime(Time::midnight()));
        Some(elapsed.as_secs_f64() / SECONDS_A_DAY)
    }
}

/// Moves a number that would otherwise be rounded the wrong way.
fn ready_for_rounding(format: &NumberFormat, number: f64) -> f64 {
    if format.is_date_format() {
        // The formatter would round a day's last half second up to the start of that same day.
        return match (number.ceil() - number) * SECONDS_A_DAY {
            ..0.0005 => number.ceil(),
            ..=0.5 => number.ceil() - 1.0 / SECONDS_A_DAY,
            _ => number,
        };
    }
    if format.has_condition() || number.abs() >= 1e12 {
        return number;
    }
    // In binary, 1.005 is a little less than that, and a spreadsheet still shows it as 1.01.
    number * (1.0 + 4.0 * f64::EPSILON)
}

/// Whether it has more digits before the point than a spreadsheet keeps.
pub fn is_long(stored: &str) -> bool {
    let size = stored.parse().map_or(0.0, f64::abs);
    size >= 10_f64.powi(DIGITS as i32)
}

fn parse(code: &str) -> Option<Rc<NumberFormat>> {
    // These two stand for the reader's own long date and time, whatever follows them.
    let code = match code.to_lowercase() {
        lower if lower.starts_with("[$-f800]") || lower.starts_with("[$-x-sysdate]") => {
            "dddd, mmmm d, yyyy"
        }
        lower if lower.starts_with("[$-f400]") || lower.starts_with("[$-x-systime]") => "hh:mm:ss",
        lower if lower == "general" || lower == "@" => return None,
        _ => code,
    };
    if code.chars().count() > MAX_CODE_LENGTH {
        return None;
    }
    NumberFormat::parse(code).ok().map(Rc::new)
}

/// Some built-in formats follow the reader's country, which the file does not give. Such a date is
/// written year first, which nobody misreads, and such money has no symbol.
fn built_in(id: u32) -> Option<&'static str> {
    match id {
        14 | 27..=31 | 36 | 50..=58 => Some("yyyy-mm-dd"),
        22 => Some("yyyy-mm-dd hh:mm"),
        32..=35 => Some("h:mm:ss"),
        47 => Some("mm:ss.0"),
        5 | 6 | 41 | 42 => Some("#,##0"),
        7 | 8 | 43 | 44 => Some("#,##0.00"),
        _ => ssfmt::format_code_from_id(id),
    }
}

/// The General format, but with all the digits that were typed, where a narrow column would show
/// `1.23457E+11`.
fn general(stored: &str, number: f64) -> String {
    let is_whole = stored.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
    if is_whole || is_long(stored) {
        return stored.into();
    }
    // Rounding takes off the noise of binary fractions: 0.1 + 0.2 is 0.3.
    let rounded: f64 = format!("{number:.*e}", DIGITS - 1).parse().unwrap_or(number);
    if rounded == 0.0 || (1e-9..1e15).contains(&rounded.abs()) {
        return rounded.to_string();
    }
    format!("{rounded:E}")
}

#[test]
fn a_long_number_is_as_the_file_stores_it() {
    let formats = NumberFormats::new(&Element::default(), DateSystem::Date1900);
    assert_eq!(formats.show("1.234567890123457e+18", 0), "1.234567890123457e+18");
}

#[test]
fn numbers_are_rounded_as_a_spreadsheet_does() {
    let formats = NumberFormats::new(&Element::default(), DateSystem::Date1900);
    for (code, number, shown) in [
        ("0.00", 1.005, "1.01"),
        ("0.00", -2.675, "-2.68"),
        ("0.00", 1.0049, "1.00"),
        ("00000", 417.0, "00417"),
        ("#,##0,\"K\"", 1_234_567.0, "1,235K"),
        ("yyyy-mm-dd hh:mm:ss", 46_082.999_999_99, "2026-03-01 23:59:59"),
        ("yyyy-mm-dd hh:mm:ss", 46_082.999_999_999_9, "2026-03-02 00:00:00"),
    ] {
        assert_eq!(formats.apply(&parse(code).unwrap(), number).unwrap(), shown);
    }
}
