//! A card type of your own: every member answers at once, and the shortest answer wins.
//!
//! `cargo run --example own_workflow` uses the scripted `playback` model, which answers from the
//! history that each agent is given.

use std::io::Write;

use fa::{Builder, Card, Fa, Message, Workflow};

async fn shortest(workflow: Workflow, input: String) -> fa::Result<String> {
    let requests = workflow.members().into_iter().map(|member| (member, Message::user(&input)));
    let answers = workflow.ask_all(requests.collect()).await?;
    let least = workflow.field("min_length").as_u64().unwrap_or(0) as usize;
    workflow.note(&format!("compared {} answers", answers.len()));
    let long_enough = answers.into_iter().filter(|answer| answer.len() >= least);
    long_enough.min_by_key(String::len).ok_or_else(|| fa::Error::new("every answer was too short"))
}

async fn name_the_project(builder: Builder) -> fa::Result<(Fa, String)> {
    let fa = builder
        .model("playback")
        .card_type("shortest", shortest)
        .card(Card::agent("poet", "Suggest one evocative name."))
        .card(Card::agent("engineer", "Suggest one plain name."))
        .card(
            Card::workflow("namer", "shortest")
                .set("agents", ["poet", "engineer"])
                .set("min_length", 3),
        )
        .build()?;
    let mut chat = fa.chat();
    chat.set_history(
        "poet",
        [Message::user("A backup tool"), Message::assistant("Evergreen Vault")],
    );
    chat.set_history("engineer", [Message::user("A backup tool"), Message::assistant("keep")]);
    let answer = chat.send("namer", "A backup tool").await?;
    Ok((fa, answer.text))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (fa, name) = name_the_project(Fa::builder()).await?;
    fa.shut_down().await;
    Ok(writeln!(std::io::stdout(), "{name}")?)
}

#[tokio::test]
async fn the_shortest_answer_wins_and_its_session_opens_again() {
    let folder = tempfile::tempdir().unwrap();
    let (fa, name) = name_the_project(Fa::builder().workspace(folder.path())).await.unwrap();
    assert_eq!(name, "keep");

    let mut chat = fa.open("latest").unwrap();
    assert_eq!(chat.resume().await.unwrap().text, "keep");
    chat.save_history("poet", folder.path().join("poet.json")).unwrap();
    chat.load_history("engineer", folder.path().join("poet.json")).unwrap();
    assert_eq!(chat.history("engineer").last().unwrap().text(), "Evergreen Vault");
}
