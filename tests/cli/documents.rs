//! Word, Excel, PowerPoint and PDF files as attachments, as knowledge and through `read_text_file`.
//!
//! tests/fixtures/office/make.py says which program made each file.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::Compression;
use flate2::write::DeflateEncoder;
use rawzip::{CompressionMethod, ZipArchiveWriter};
use serde_json::json;

use crate::support::{Output, Project, Reply, Text, Wire, fixture};

/// A listed model that takes pictures and no PDFs.
const WITHOUT_PDF: &str = "responses.o1";

pub fn office_file(name: &str) -> Vec<u8> {
    std::fs::read(fixture("office").join(name)).unwrap()
}

/// Its model answers with the last tool result, or else with the message.
fn project(files: &[&str]) -> Project {
    let project = Project::with_model(|request| match request.results().last() {
        Some(result) => Reply::text(result),
        None => match request.message().strip_prefix("read ") {
            Some(arguments) => Reply::call("read_text_file", arguments.parse().unwrap()),
            None => Reply::text(request.texts().join("\n")),
        },
    });
    for name in files {
        project.write(name, office_file(name));
    }
    project
}

fn attach(project: &Project, name: &str) -> Output {
    project.run(&["go", "--model", "passthrough", "-m", "Look.", "-a", name])
}

fn attached(name: &str) -> Output {
    attach(&project(&[name]), name)
}

/// A Word file with this as its whole main part.
fn word_file(document: &[u8]) -> Vec<u8> {
    let relationships = br#"<Relationships><Relationship Id="a" Type="x/officeDocument" Target="/d.xml"/></Relationships>"#;
    let mut archive = ZipArchiveWriter::new(Vec::new());
    for (name, content) in [("_rels/.rels", &relationships[..]), ("d.xml", document)] {
        let file = archive.new_file(name).compression_method(CompressionMethod::DEFLATE);
        let (mut entry, config) = file.start().unwrap();
        let mut writer = config.wrap(DeflateEncoder::new(&mut entry, Compression::fast()));
        writer.write_all(content).unwrap();
        let (encoder, descriptor) = writer.finish().unwrap();
        encoder.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap()
}

/// Changes the size that the archive's directory gives for its last part.
fn claiming(size: u32, mut archive: Vec<u8>) -> Vec<u8> {
    let entry = archive.windows(4).rposition(|bytes| bytes == b"PK\x01\x02").unwrap();
    archive[entry + 24..entry + 28].copy_from_slice(&size.to_le_bytes());
    archive
}

#[test]
fn a_word_file_keeps_its_headings_lists_and_tables() {
    for name in ["leave.docx", "leave-libreoffice.docx"] {
        let output = attached(name);
        output
            .ok()
            .has("# Leave policy\n\n# Sabbaticals\n\nA sabbatical lasts 27[^comment-0] days")
            .has("Zürich café & <elsewhere>.")
            .has("1. Ask your manager\n\n2. Book the days\n\n- Take your laptop home")
            .has("## Allowances\n\n| Grade | Days | Note |\n|---|---|---|\n")
            .has("| A | 30 | paid \\| unpaid |\n| Others |  | ask<br>first |")
            .has("[^comment-0]: Ada: Was 20.")
            .has("Page header: Internal use");
        output.stderr.has("without its 1 picture");
    }
}

#[test]
fn a_contract_keeps_its_clause_numbers_notes_and_text_boxes() {
    let output = attached("contract.docx");
    let text = output.ok();
    text.has("1. Parties\n\n2. Payment\n\n  2.1 Due in thirty days[^footnote-")
        .has("(i) By transfer\n\n    (ii) By card")
        .has("]: Working days.")
        .has("[the terms](https://example.com/terms)")
        .lacks("ninety");
    assert_eq!(text.matches("Draft only").count(), 1, "{text}");
    output.stderr.has("tracked changes are read as if they were accepted");
}

#[test]
fn a_workbook_gives_each_sheet_as_it_is_shown() {
    for name in ["orders.xlsx", "orders-libreoffice.xlsx"] {
        attached(name)
            .ok()
            .has("## Sheet: Orders\n\nOrders, March\n\n| id | customer | placed |")
            .has("| 007 | Zoë | 1 Mar 2026 | 09:30 | $1,234.50 | 12.5% | 940011189922319 | TRUE |")
            .has("| 008 | Bo<br>Li | 31 Dec 2026 |  | -$0.30 | 100.0% | 9400111899223197428490 |")
            .has("Note on B4: Pays late.")
            .has("## Sheet: Returns\n\n| id | reason |\n|---|---|\n| R-1 | Wrong colour |")
            .has("## Sheet: Rates (hidden)");
    }
}

#[test]
fn a_formula_gives_its_result_or_is_said_to_have_none() {
    let calculated = attached("orders-libreoffice.xlsx");
    calculated.ok().has("| TRUE | 2469 |").has("| FALSE | -0.6 |");
    assert_eq!(calculated.stderr, "");

    let written_by_a_library = attached("orders.xlsx");
    written_by_a_library.ok().has("| =E4*2 |");
    written_by_a_library.stderr.has("2 formulas (first at I4) with no saved result");
}

#[test]
fn a_presentation_gives_its_slides_charts_and_notes() {
    for name in ["plan.pptx", "plan-libreoffice.pptx"] {
        attached(name)
            .ok()
            .has("## Slide 1: Quarterly plan\n\n- Open in Lisbon\n  - Hire two people")
            .has("Notes: Mention the lease.\n\n## Slide 2: Figures")
            .has("| Region | Staff |\n|---|---|\n| North | 12 |")
            .has("| Q1 | Q2 |\n|---|---|---|\n| Revenue | 19.5 | 21 |")
            .has("Unaudited");
    }
}

#[test]
fn every_wire_is_sent_the_text_whatever_the_file_is_called() {
    let project = project(&[]);
    project.write("download", office_file("leave.docx"));
    for wire in [Wire::Messages, Wire::Chat, Wire::Responses, Wire::Gemini] {
        project
            .run(&["go", "--model", wire.model(), "-m", "Look.", "-a", "download"])
            .ok()
            .has("# Sabbaticals");
    }
    project.pipe(office_file("plan.pptx"), &["go", "-m", "Look."]).ok().has("Open in Lisbon");
}

#[test]
fn a_file_that_comes_as_media_is_sent_as_its_text() {
    let project = project(&[]);
    let blob = BASE64_STANDARD.encode(office_file("leave.docx"));
    let content = json!({"type": "resource", "resource": {"uri": "leave.docx", "blob": blob}});
    project
        .write("ask.json", json!({"messages": [{"role": "user", "content": content}]}).to_string());
    let output = project.run(&["go", "--prompt-file", "ask.json"]);
    output.ok().has("# Sabbaticals");
    output.stderr.has("so it is sent as text; only its text is read");
}

#[test]
fn what_cannot_be_read_is_refused_with_the_way_out() {
    let project = project(&["orders.xls", "password.xlsx"]);
    let whole = office_file("leave.docx");
    project.write("cut.docx", &whole[..whole.len() / 2]);
    project.write("open.docx", word_file(b"<document><p><t>Half"));
    project
        .write("entity.docx", word_file(b"<!DOCTYPE d [<!ENTITY a 'b'>]><document>&a;</document>"));
    project.write("deep.docx", word_file(format!("<document>{}", "<p>".repeat(9000)).as_bytes()));
    for (name, reason) in [
        ("orders.xls", "save it as .docx, .xlsx or .pptx"),
        ("password.xlsx", "protected by a password"),
        ("cut.docx", "it is damaged"),
        ("open.docx", "cut short"),
        ("entity.docx", "entity"),
        ("deep.docx", "nested over"),
    ] {
        attach(&project, name).fails(2).has(name).has(reason);
    }
}

#[test]
fn an_archive_that_unpacks_past_the_limits_is_refused() {
    let project = project(&[]);
    let file =
        word_file(format!("<document><p><t>{}</t></p></document>", "a".repeat(9000)).as_bytes());
    for (size, reason) in [
        (300_000_000, "more than the limit of 256 MiB"),
        (100_000_000, "more than 500 times its size"),
        (100, "longer than it claims"),
    ] {
        project.write("big.docx", claiming(size, file.clone()));
        attach(&project, "big.docx").fails(2).has(reason);
    }
}

#[test]
fn a_part_may_be_utf_16() {
    let project = project(&[]);
    let xml =
        "\u{feff}<?xml version='1.0' encoding='UTF-16'?><document><p><t>Café</t></p></document>";
    let bytes: Vec<_> = xml.encode_utf16().flat_map(u16::to_le_bytes).collect();
    project.write("a.docx", word_file(&bytes));
    attach(&project, "a.docx").ok().has("\nCafé\n");
}

#[test]
fn a_pdf_goes_as_text_only_to_a_model_that_cannot_read_it() {
    let project = project(&["benefits.pdf", "leave.pdf"]);
    let ask = |model, file| project.run(&["go", "--model", model, "-m", "Look.", "-a", file]);
    let output = ask(WITHOUT_PDF, "benefits.pdf");
    output.ok().has("[Page 1]\nBenefits").has("The office pays a fitness").has("Gym\t40\n");
    output.stderr.has("cannot read [benefits.pdf").has("so it is sent as text");
    ask(WITHOUT_PDF, "leave.pdf").ok().has("A sabbatical lasts 27 days at the Zürich café");

    let output = ask(Wire::Messages.model(), "benefits.pdf");
    output.ok().lacks("fitness");
    assert_eq!(output.stderr, "");

    project.write("broken.pdf", "%PDF-1.4 and no more");
    ask(WITHOUT_PDF, "broken.pdf").fails(2).has("fa cannot get its text: it is damaged");
}

#[test]
fn an_unlisted_model_that_refuses_a_pdf_is_sent_its_text() {
    let project = Project::with_model(|request| {
        if request.body.to_string().contains("file_data") {
            return Reply::error(400, "invalid message format");
        }
        Reply::text(request.texts().join("\n"))
    });
    project.write("a.pdf", office_file("benefits.pdf"));
    let output = project.run(&["go", "--model", "openai.my-own", "-m", "Look.", "-a", "a.pdf"]);
    output.ok().has("The office pays");
    output.stderr.has("so it is sent as text");
    assert_eq!(project.requests().len(), 2);

    // The next process learns the refusal afresh, with the PDF ever further back in the history.
    for _ in 0..5 {
        project.run(&["--resume", "-m", "Again."]).ok().has("The office pays");
    }
}

#[test]
fn read_text_file_gives_documents_by_their_lines() {
    let project = project(&["leave.docx", "orders.xls", "benefits.pdf"]);
    project.card("a", &format!("shell: true\nmodel: {WITHOUT_PDF}"));
    let read = |arguments: serde_json::Value| project.ask("a", &format!("read {arguments}")).ok();
    read(json!({"path": "leave.docx"})).has("| Grade | Days |").has("[Note: only its text is read");
    read(json!({"path": "leave.docx", "line": 3, "limit": 1})).has("# Sabbaticals").lacks("Leave");
    read(json!({"path": "orders.xls"})).has("Office 97-2003");
    read(json!({"path": "benefits.pdf"})).has("The office pays");
    read(json!({"path": "benefits.pdf", "line": 2, "limit": 1})).has("Benefits").lacks("office");
}

#[test]
fn knowledge_cites_a_heading_a_slide_or_a_sheets_rows() {
    let project = Project::new();
    project.card("a", "knowledge: [kb]");
    for name in ["leave.docx", "plan.pptx", "orders-libreoffice.xlsx", "benefits.pdf", "orders.xls"]
    {
        project.write(&format!("kb/{name}"), office_file(name));
    }
    let search = |query| project.run(&["knowledge", "search", "--limit=1", query]);
    search("sabbatical").ok().has("[kb/leave.docx, under \"").has("lasts 27");
    search("lease").ok().has("[kb/plan.pptx, slide 1]");
    search("colour")
        .ok()
        .has(".xlsx, sheet \"Returns\", row 3]\n| id | reason |\n|---|---|\n| R-1");
    search("late").ok().has(".xlsx, sheet \"Orders\"]").has("Pays late.");
    search("fitness").ok().has("[kb/benefits.pdf, page 1]");
    search("office").stderr.has("kb/orders.xls is left out: it is an Office 97-2003 file");
}
