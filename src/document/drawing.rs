//! The text of shapes, charts and SmartArt. Word, Excel and PowerPoint all store these as
//! DrawingML.

use std::collections::BTreeMap;

use super::error::Result;
use super::markdown;
use super::package::{Package, Relationships};
use super::xml::Element;

/// The text of a paragraph in a shape.
pub fn paragraph_text(paragraph: &Element) -> String {
    let mut text = String::new();
    for child in &paragraph.children {
        if child.name == "br" {
            text.push('\n');
        }
        text.extend(child.find_all("t").iter().map(|run| run.text.as_str()));
    }
    text.trim().into()
}

/// The paragraphs anywhere inside an element, one a line.
pub fn text(element: &Element) -> String {
    let mut lines: Vec<_> = element.find_all("p").into_iter().map(paragraph_text).collect();
    lines.retain(|line| !line.is_empty());
    lines.join("\n")
}

/// A chart's numbers or a diagram's words. `None` if the element holds neither.
pub fn graphic(
    element: &Element,
    package: &Package,
    relationships: &Relationships,
) -> Result<Option<String>> {
    if let Some(part) = element.find("chart").and_then(|chart| relationships.target_of(chart)) {
        return Ok(chart(&package.read(part)?));
    }
    let diagram = element.find("relIds").and_then(|ids| relationships.target(ids.attribute("dm")?));
    match diagram {
        Some(part) => Ok(Some(format!("Diagram:\n{}", text(&package.read(part)?)))),
        None => Ok(None),
    }
}

/// Stands for a picture, with the description that its author gave for screen readers.
pub fn picture(properties: Option<&Element>) -> String {
    match properties.and_then(|it| it.attribute("descr")).filter(|text| !text.trim().is_empty()) {
        Some(description) => format!("[picture: {}]", markdown::cell(description)),
        None => "[picture]".into(),
    }
}

/// A table with a row for each series, from the copy of its data that a chart keeps.
fn chart(chart: &Element) -> Option<String> {
    let mut rows = Vec::new();
    let mut last_categories = Vec::new();
    for series in chart.find_all("ser") {
        let categories = points(series.child("cat").or(series.child("xVal")));
        let values = points(series.child("val").or(series.child("yVal")));
        if values.is_empty() {
            continue;
        }
        let mut header = vec![String::new()];
        let name = series.child("tx").and_then(|name| name.find("v"));
        let mut row = vec![name.map(|name| name.text.clone()).unwrap_or_default()];
        for (index, value) in values {
            header.push(categories.get(&index).cloned().unwrap_or_default());
            row.push(value);
        }
        if header != last_categories {
            last_categories.clone_from(&header);
            rows.push(header);
        }
        rows.push(row);
    }
    if rows.is_empty() {
        return None;
    }
    let title = chart.child("chart").and_then(|it| it.child("title")).map(text).unwrap_or_default();
    let caption = format!("Chart: {}", markdown::cell(&title));
    Some(format!("{}\n\n{}", caption.trim_end(), markdown::table(rows)))
}

/// The values of a chart's series, by their positions in it.
fn points(data: Option<&Element>) -> BTreeMap<u32, String> {
    let points = data.map(|data| data.find_all("pt")).unwrap_or_default();
    let with_position =
        |point: &Element| Some((point.number("idx")?, point.child("v")?.text.clone()));
    points.into_iter().filter_map(with_position).collect()
}
