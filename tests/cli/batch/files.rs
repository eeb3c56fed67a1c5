//! A batch's and an eval's rows from workbooks and JSON arrays, and answers as CSV and .xlsx.

use serde_json::{Value, json};

use crate::documents::office_file;
use crate::support::{Output, Project, Reply, Text};

fn batch(project: &Project, input: &str, output: &str, flags: &[&str]) -> Output {
    project.run(&[&["batch", "run", "--input", input, "-o", output], flags].concat())
}

/// The messages that the rows of `input` make, and the warnings.
fn messages(project: &Project, input: &str, prompt: &str) -> (Vec<Value>, String) {
    let flags = ["--model", "passthrough", "--overwrite", "--prompt", prompt];
    let output = batch(project, input, "echo.jsonl", &flags);
    output.ok();
    let result = |line| serde_json::from_str::<Value>(line).unwrap()["result"].take();
    (project.read("echo.jsonl").lines().map(result).collect(), output.stderr)
}

/// A table's rows, read back as objects.
fn rows_of(project: &Project, table: &str) -> Vec<Value> {
    let (rows, _) = messages(project, table, "{{row_json}}");
    rows.iter().map(|row| row.as_str().unwrap().parse().unwrap()).collect()
}

/// Its model answers with the message.
fn echoing() -> Project {
    Project::with_model(|request| Reply::text(request.texts().join("\n")))
}

#[test]
fn a_workbooks_rows_are_as_the_sheet_shows_them() {
    let project = Project::new();
    for name in ["orders.xlsx", "orders-libreoffice.xlsx"] {
        project.write("in.xlsx", office_file(name));
        let (rows, warnings) =
            messages(&project, "in.xlsx", "{{ID}} {{placed}} {{total}} {{parcel}}");
        assert_eq!(
            rows,
            [
                "007 1 Mar 2026 $1,234.50 940011189922319",
                "008 31 Dec 2026 -$0.30 9400111899223197428490"
            ]
        );
        warnings.has("`Orders, March` stands above the header").has("and not `Returns`, `Rates`");
    }
}

#[test]
fn a_sheet_can_be_named() {
    let project = echoing();
    project.write("in.xlsx", office_file("orders.xlsx"));
    assert_eq!(messages(&project, "in.xlsx#Returns", "{{reason}}").0, ["Wrong colour"]);
    batch(&project, "in.xlsx", "a.jsonl", &["--sheet", "returns"]).ok();
    project.read("a.jsonl").has("Wrong colour");
    batch(&project, "in.xlsx", "b.jsonl", &["--sheet", "Refunds"])
        .fails(2)
        .has("no sheet `Refunds`, only `Orders`, `Returns`, `Rates`");
    batch(&project, "in.xlsx", "b.jsonl", &["--prompt", "{{reason}}"]).fails(2).has("#Returns");
}

#[test]
fn what_a_sheet_hides_merges_or_has_not_worked_out_is_said() {
    let project = Project::new();
    project.write("in.xlsx", office_file("mac.xlsx"));
    let (rows, warnings) = messages(&project, "in.xlsx", "{{team}}/{{day}}/{{text}}/{{sum}}");
    assert_eq!(rows, ["Blue/2026-03-01/half bold/=1+1", "/2026-03-02/a_x0041_b\x07/"]);
    warnings
        .has("(first at row 3) hidden")
        .has("(first at A2:A3) merged")
        .has("(first at D2) with no saved");
}

#[test]
fn a_file_that_cannot_be_read_whole_runs_no_row() {
    let project = Project::new();
    for name in ["orders.xls", "password.xlsx", "leave.docx"] {
        project.write(name, office_file(name));
    }
    project
        .write("cut.json", r#"[{"a": 1}, {"a": 2"#)
        .write("two.json", r#"[{"a": 1}] [{"a": 2}]"#);
    for (name, reason) in [
        ("orders.xls", "Office 97-2003"),
        ("password.xlsx", "password"),
        ("leave.docx", "Word"),
        ("cut.json", "never closed"),
        ("two.json", "more after its array"),
    ] {
        batch(&project, name, "out.jsonl", &[]).fails(2).has(reason);
    }
    batch(&project, "orders.xls#a", "out.jsonl", &[]).fails(2);
    assert_eq!(project.requests().len(), 0);
}

#[test]
fn json_rows_keep_long_numbers_and_can_be_reached_into() {
    let project = Project::new();
    let row = r#"{"n": 9400111899223197428490, "to": {"Name": "], \"1234567890123456789012345\\", "tags": [0.12345678901234567890123, 2]}}"#;
    project
        .write("in.json", format!("\u{feff} [\r\n{row},\n{row}\n]\n"))
        .write("in.jsonl", format!("{row}\n{row}"));
    let expected =
        r#"9400111899223197428490 ], "1234567890123456789012345\ 0.12345678901234567890123"#;
    for input in ["in.json", "in.jsonl"] {
        let (rows, warnings) = messages(&project, input, "{{n}} {{to.name}} {{to.tags.0}}");
        assert_eq!(rows, [expected, expected]);
        warnings.lacks("warning");
    }
    batch(&project, "in.json", "out.jsonl", &["--prompt", "{{to.city}}"]).fails(2).has("`to.city`");

    project.write("in.csv", "a.b,c\n1,\"{\"\"d\"\": 2}\"\n");
    assert_eq!(messages(&project, "in.csv", "{{a.b}} {{c.d}}").0, ["1 2"]);
}

#[test]
fn a_column_names_the_files_to_attach() {
    let project = echoing();
    project.write("data/cv/a.docx", office_file("leave.docx")).write("note.txt", "Call back.");
    project.write("data/in.csv", "who,file\nAda,\"cv\\a.docx\nnote.txt\"\nBo,\n");
    let flags = ["--prompt", "{{who}}", "--attach-field", "file"];
    let output = batch(&project, "data/in.csv", "out.csv", &flags);
    output.ok();
    output.stderr.has("row 1: cv\\a.docx: only its text").has("no file is attached to 1 row");
    let rows = rows_of(&project, "out.csv");
    rows[0]["result"].to_string().has("Ada").has("# Sabbaticals").has("Call back.");
    assert_eq!(rows[1]["result"], "Bo");
}

#[test]
fn a_row_cannot_attach_just_any_file() {
    let project = Project::new();
    project.write("../outside.txt", "private").write(".env", "A=b");
    std::os::unix::fs::symlink("../outside.txt", project.path("link.txt")).unwrap();
    project.write("in.csv", "file\ngone.txt\n../outside.txt\nlink.txt\n.env\nfile:///a\n");
    batch(&project, "in.csv", "out.csv", &["--attach-field", "file"])
        .fails(2)
        .has("row 1 of in.csv: cannot attach gone.txt: there is no such file")
        .has("../outside.txt: it is outside")
        .has("link.txt: it is outside")
        .has(".env: it is hidden")
        .has("not a URL");
    assert_eq!(project.requests().len(), 0);
}

#[test]
fn a_csv_has_the_input_beside_the_answer_and_no_formula() {
    let project = echoing();
    project.write("in.csv", "id,text\n007,\"=1+1, \"\"é\"\"\"\n-5,@x\n");
    batch(&project, "in.csv", "out.csv", &["--prompt", "{{text}}"]).ok();
    let lines = [
        "\u{feff}\"id\",\"text\",\"result\",\"ok\",\"error\",\"row_number\"",
        r#"007,"'=1+1, ""é""","'=1+1, ""é""","true","",1"#,
        r#"-5,"'@x","'@x","true","",2"#,
        "",
    ];
    assert_eq!(project.read("out.csv"), lines.join("\r\n"));
}

#[test]
fn each_field_of_an_answer_has_a_column_whatever_the_input_calls_its_own() {
    let answer = json!({"Label": "bug", "ok": false, "where": {"city": "Oslo"}, "tags": ["a"], "score": 0.5});
    let project = Project::with_model(move |_| Reply::text(&answer));
    project.write("in.csv", "label,error\nold,E1\n").write("schema.json", r#"{"type": "object"}"#);
    for output in ["out.csv", "out.tsv", "out.xlsx"] {
        batch(&project, "in.csv", output, &["--json-schema", "schema.json"]).ok();
        let expected = json!({
            "label": "old", "input.error": "E1",
            "result.Label": "bug", "result.ok": "false", "where.city": "Oslo", "tags": "[\"a\"]", "score": "0.5",
            "ok": "true", "error": "", "row_number": "1",
        });
        assert_eq!(rows_of(&project, output)[0].to_string(), expected.to_string());
    }
}

#[test]
fn a_workbook_holds_any_text_as_it_was() {
    let project = echoing();
    let long = "😀".repeat(20_000);
    let texts = [
        "=A1",
        "007",
        "12.50",
        "-0",
        "1e5",
        "NaN",
        "2026-03-01",
        "2026-02-30",
        " <a> & \x1b _x0041_\n",
        "9400111899223197428490",
        &long,
    ];
    project.write("in.json", Value::from_iter(texts.map(|text| json!({"text": text}))).to_string());
    batch(&project, "in.json", "out.xlsx", &["--prompt", "{{text}}"]).ok();
    for (row, text) in std::iter::zip(rows_of(&project, "out.xlsx"), texts) {
        let pieces = ["text", "text (2)"].map(|column| row[column].as_str().unwrap());
        assert!(pieces.concat() == text, "{text:.30}");
        assert!(pieces[0].encode_utf16().count() <= 32_767);
    }
}

#[test]
fn a_table_is_resumed_from_its_work_folder_or_from_itself() {
    for output in ["out.csv", "out.xlsx"] {
        let project = Project::with_model(|request| match request.number {
            1 => Reply::error(400, "bad row"),
            _ => Reply::text(request.message()),
        });
        project.write("in.csv", "id,text\n+1,=a\n02,'=b\n3,c\n");
        let run = |flags: &[&str]| {
            let flags = [&["--prompt", "{{text}}", "--id-field", "id"], flags].concat();
            batch(&project, "in.csv", output, &flags)
        };
        run(&["--limit", "2", "--error-output", "failed.csv"]).fails(1);
        rows_of(&project, output)[1]["error"].to_string().has("bad row");
        assert_eq!(rows_of(&project, "failed.csv").len(), 1);

        run(&["--limit", "2", "--resume"]).ok();
        assert!(!project.path(&format!("{output}.work")).exists());
        let before = rows_of(&project, output);
        run(&["--resume"]).ok();
        let after = rows_of(&project, output);
        assert_eq!(json!(after[..2]).to_string(), json!(before).to_string());
        assert_eq!(after[2]["result"], "c");
        assert_eq!(project.requests().len(), 4);
        assert!(!project.path(&output.replace('.', ".edited.")).exists());
    }
}

#[test]
fn a_table_that_was_edited_beside_its_work_folder_is_kept() {
    let project = Project::with_model(|request| match request.number {
        0..=2 => Reply::error(400, "bad row"),
        _ => Reply::text(request.message()),
    });
    project.write("in.csv", "text\na\n");
    let resume = || batch(&project, "in.csv", "e.xlsx", &["--prompt", "{{text}}", "--resume"]);
    let bytes = |name| std::fs::read(project.path(name)).unwrap();
    resume().fails(1).lacks("edited");
    project.write("e.xlsx", office_file("orders.xlsx"));
    resume().fails(1).has("kept as e.edited.xlsx");

    // As an earlier release left it.
    std::fs::remove_file(project.path("e.xlsx.work/output.digest")).unwrap();
    let before = bytes("e.xlsx");
    resume().fails(1).has("kept as e.edited-2.xlsx");
    assert_eq!(bytes("e.edited.xlsx"), office_file("orders.xlsx"));
    assert_eq!(bytes("e.edited-2.xlsx"), before);

    let output = resume();
    output.ok();
    output.stderr.lacks("edited");
    assert!(!project.path("e.xlsx.work").exists());
}

#[test]
fn edited_json_lines_and_an_edited_list_of_errors_are_kept() {
    let project = Project::with_model(|request| match request.number {
        0..=1 => Reply::error(400, "bad row"),
        _ => Reply::text(request.message()),
    });
    project.write("in.csv", "text\na\n");
    let flags = ["--prompt", "{{text}}", "--resume", "--error-output", "errors"];
    let resume = || batch(&project, "in.csv", "out.jsonl", &flags);
    resume().fails(1).lacks("edited");
    resume().fails(1).lacks("edited");

    let mended = project.read("out.jsonl").replace("bad row", "mended by hand");
    project.write("out.jsonl", &mended).write("errors", "ask about row 1");
    resume().fails(0).has("kept as out.edited.jsonl").has("kept as errors.edited");
    assert_eq!(project.read("out.edited.jsonl"), mended);
    assert_eq!(project.read("errors.edited"), "ask about row 1");
    assert!(!project.path("out.jsonl.work").exists());
}

#[test]
fn after_a_batch_has_finished_only_edits_that_would_be_lost_cost_a_copy() {
    for errors in ["errors.jsonl", "errors.csv", "errors.xlsx"] {
        let project = echoing();
        project.write("in.csv", "text\na\n");
        let flags = ["--prompt", "{{text}}", "--resume", "--error-output", errors];
        let resume = || batch(&project, "in.csv", "out.jsonl", &flags).fails(0);
        resume().lacks("edited");
        let line = project.read("out.jsonl");
        let with = |fields: &str| line.replace(r#""ok":true"#, fields);

        project.write("out.jsonl", with(r#""ok":true,"note":"mine""#));
        resume().lacks("edited");
        project.read("out.jsonl").has("mine");
        project.write("out.jsonl", with(r#""ok":false"#));
        resume().lacks("edited");

        project.write("out.jsonl", with(r#""ok":false,"note":"mine""#));
        resume().has("kept as out.edited.jsonl");
        project.write("out.jsonl", line.repeat(2));
        resume().has("kept as out.edited-2.jsonl");
        project.write(errors, "mine");
        resume().has("kept as errors.edited.");
    }
}

#[test]
fn a_table_with_more_than_its_rows_is_kept_too() {
    let project = echoing();
    let table = "text,result,ok,error,row_number,\na,a,true,,1,a remark\n";
    project.write("in.csv", "text\na\n").write("out.csv", table);
    batch(&project, "in.csv", "out.csv", &["--resume"]).ok();
    assert_eq!(project.read("out.edited.csv"), table);
}

#[test]
fn a_row_that_runs_again_keeps_its_note_and_loses_its_old_answer() {
    let project = Project::with_model(|request| match request.number {
        0 => Reply::error(400, "bad row"),
        _ => Reply::text("new"),
    });
    project.write("in.csv", "text\na\n");
    project.write(
        "out.csv",
        "text,result,result (2),note,ok,error,row_number\na,old,er,mine,false,,1\n",
    );
    let resume = || batch(&project, "in.csv", "out.csv", &["--resume"]);
    resume().fails(1);
    project.read("out.csv").has(r#""a","","","mine","false""#);
    resume().ok();
    project.read("out.csv").has(r#""a","new","","mine","true","",1"#);
}

#[test]
fn a_cell_that_might_be_a_field_of_the_old_answer_is_pointed_out() {
    let project = Project::with_model(|_| Reply::text(json!({"label": "new"})));
    project.write("in.csv", "text\na\n").write("schema.json", r#"{"type": "object"}"#);
    project.write("out.csv", "text,label,why,ok,error,row_number\na,old,because,false,,1\n");
    let output =
        batch(&project, "in.csv", "out.csv", &["--resume", "--json-schema", "schema.json"]);
    output.ok();
    output.stderr.has("earlier cells in `why`;");
    project.read("out.csv").has(r#""a","new","because","true""#);
}

#[test]
fn a_resume_keeps_what_a_person_added_and_leaves_a_foreign_table_alone() {
    let project = echoing();
    project.write("in.csv", "text\na\nb\n");
    let resume = || batch(&project, "in.csv", "out.csv", &["--prompt", "{{text}}", "--resume"]);
    project.write("out.csv", "text;result;ok;error;row_number;note\na;mended;TRUE;;1;checked\n");
    resume().ok();
    let rows = rows_of(&project, "out.csv");
    assert_eq!(
        [&rows[0]["result"], &rows[0]["note"], &rows[1]["result"]],
        ["mended", "checked", "b"]
    );

    project.write("out.csv", "name\nAda\n");
    resume().fails(2).has("row 1 cannot be resumed");
    assert_eq!(project.read("out.csv"), "name\nAda\n");
}

#[test]
fn json_lines_that_an_earlier_release_put_in_a_csv_are_resumed() {
    let project = echoing();
    project.write("in.csv", "text\na\nb\n");
    project
        .write("out.csv", r#"{"id":1,"row_number":1,"ok":true,"result":"paid for","error":null}"#);
    batch(&project, "in.csv", "out.csv", &["--prompt", "{{text}}", "--resume"]).ok();
    let rows = rows_of(&project, "out.csv");
    assert_eq!([&rows[0]["text"], &rows[0]["result"], &rows[1]["result"]], ["a", "paid for", "b"]);
    assert_eq!(project.requests().len(), 1);
}

#[test]
fn a_format_that_fa_does_not_write_is_refused_before_any_call() {
    let project = Project::new();
    project.write("in.csv", "text\na\n");
    batch(&project, "in.csv", "out.ods", &[]).fails(2).has(".xlsx");
    assert_eq!(project.requests().len(), 0);
}

#[test]
fn an_evals_cases_come_from_a_sheet_or_an_array() {
    let project = echoing();
    project.card("a", "inputs: {id: {type: string}, reason: {type: string}}");
    project.write("cases.xlsx", office_file("orders.xlsx"));
    project.write("cases.json", r#"[{"id": "R-1", "reason": "Wrong colour"}]"#);
    for cases in ["cases.xlsx#Returns", "cases.json"] {
        project.write(
            "eval.yaml",
            format!("agent: a\ncases: {cases}\nexpect: [{{contains: Wrong colour}}]\n"),
        );
        project.run(&["eval", "eval.yaml"]).ok();
    }
    assert_eq!(project.requests().len(), 2);
}

#[test]
fn an_array_may_be_fenced_and_a_row_of_totals_is_pointed_out() {
    let project = Project::new();
    project.write("in.json", "```json\n[{\"a\": \"x\"}, {\"a\": \"Total:\"}]\n```\n");
    let (rows, warnings) = messages(&project, "in.json", "{{a}}");
    assert_eq!(rows, ["x", "Total:"]);
    warnings.has("its last row, 2, looks like totals");
}
