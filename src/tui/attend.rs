//! Shows one piece of work on stderr, and puts its questions to the person. There is no prompt.

use super::handle::Handle;
use super::keyboard::{Input, Keyboard};
use super::screen::{Ability, Live};
use super::stage::{Stage, sleep_until};
use crate::environment::config::Display;

pub async fn attend<T>(ability: Ability, progress: bool, work: impl AsyncFnOnce(Handle) -> T) -> T {
    let (handle, mut signals) = Handle::new();
    let mut stage = Stage::new(
        ability,
        Display { chat: false, tools: false, truncate_tools: true, streaming: false, progress },
    );
    let mut work = std::pin::pin!(work(handle.clone()));
    // The terminal is taken only for a question, so that Ctrl-C and type-ahead work as usual.
    let mut keyboard = None;
    let result = loop {
        stage.advance_questions();
        match (stage.is_asking(), &keyboard) {
            (true, None) => keyboard = Keyboard::open(ability != Ability::Plain).ok(),
            (false, Some(_)) => keyboard = None,
            _ => {}
        }
        let typed = async {
            if let Some(keyboard) = &mut keyboard { keyboard.next().await } else { Input::Closed }
        };
        tokio::select! {
            biased;
            () = sleep_until(stage.next_frame()) => stage.draw(|_| Live::default()),
            Some(signal) = signals.recv() => drop(stage.take(signal)),
            input = typed, if stage.is_asking() => stage.answer(input),
            result = &mut work => break result,
        }
    };
    while let Ok(signal) = signals.try_recv() {
        stage.take(signal);
    }
    stage.settle();
    result
}
