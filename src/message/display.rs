//! Shows tables and amounts of money to people.

use super::Spend;
use crate::text::excerpt;

/// A Markdown table whose cells are shown as plain text, or `otherwise` if it has no rows.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    otherwise: &str,
) -> String {
    table_of(&headings, rows.into_iter().map(Vec::from), otherwise)
}

/// The same, for columns that are not known until it runs.
pub fn table_of(
    headings: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
    otherwise: &str,
) -> String {
    let mut lines = String::new();
    for row in rows {
        let cells: Vec<_> = row.iter().map(|cell| escape_cell(cell)).collect();
        lines += &format!("| {} |\n", cells.join(" | "));
    }
    if lines.is_empty() {
        otherwise.into()
    } else {
        format!("| {} |\n|{}\n{lines}", headings.join(" | "), "---|".repeat(headings.len()))
    }
}

/// Shortens a cell's text, and escapes what Markdown would act on.
fn escape_cell(text: &str) -> String {
    let mut escaped = String::new();
    for letter in excerpt(text, 160).chars() {
        if "\\`*_[]<>|&~".contains(letter) {
            escaped.push('\\');
        }
        escaped.push(letter);
    }
    escaped
}

/// Small amounts keep two significant digits, so that they never read as zero.
pub fn dollars(spend: &Spend) -> String {
    let amount = match spend.known_usd {
        0.0 => "$0".into(),
        usd => {
            let decimals = (1.0 - usd.log10().floor()).clamp(2.0, 9.0) as usize;
            format!("${usd:.decimals$}")
        }
    };
    match spend.cost_usd() {
        Some(_) => amount,
        None if spend.known_usd > 0.0 => format!("over {amount}"),
        None => "cost unknown".into(),
    }
}
