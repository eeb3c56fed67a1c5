use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::*;
use crate::tui::keyboard::Input;
use crate::tui::screen::Size;

fn press(dialog: &mut Dialog, codes: &[KeyCode]) -> Option<DialogReply> {
    codes.iter().find_map(|code| dialog.handle_input(Input::Key((*code).into())))
}

fn fruit() -> Vec<Choice> {
    ["apple", "pear", "plum"].map(|label| Choice::new(label, "")).into()
}

fn yes_or_no() -> Dialog {
    Dialog::pick("?", vec![Choice::keyed('y', "Yes"), Choice::keyed('n', "No")], 0)
}

#[test]
fn a_filtered_pick_is_numbered_as_in_the_whole_list() {
    use KeyCode::{Backspace, Char, Enter};
    let mut dialog = Dialog::pick("?", fruit(), 0);
    assert_eq!(press(&mut dialog, &[Char('u'), Char('x'), Enter]), None);
    assert_eq!(press(&mut dialog, &[Backspace, Enter]), Some(DialogReply::Picked(vec![2])));
}

#[test]
fn space_ticks_and_unticks_and_the_cursor_wraps() {
    use KeyCode::{Char, Enter, Up};
    let mut dialog = Dialog::multi_select("?", fruit(), [0, 1].into());
    assert_eq!(
        press(&mut dialog, &[Char(' '), Up, Char(' '), Enter]),
        Some(DialogReply::Picked(vec![1, 2]))
    );
}

#[test]
fn a_short_screen_still_shows_the_question_and_the_cursor() {
    let view = Dialog::pick("Which?", fruit(), 2).view(Size { columns: 60, rows: 5 });
    let expected =
        "? Which?\n    pear\n  › plum\n  3 of 3 · type to filter · Enter picks · Esc cancels\n";
    assert_eq!(crate::tui::text::plain(&view.lines), expected);
}

#[test]
fn neither_a_paste_nor_a_chord_answers_a_question() {
    let mut dialog = yes_or_no();
    assert_eq!(dialog.handle_input(Input::Paste("y\n".into())), None);
    assert_eq!(
        dialog.handle_input(Input::Key(KeyEvent::new(KeyCode::Char('y'), KeyModifiers::CONTROL))),
        None
    );
    assert_eq!(press(&mut dialog, &[KeyCode::Char('N')]), None);
    assert_eq!(dialog.handle_input(Input::Pause), Some(DialogReply::Picked(vec![1])));
}

#[test]
fn stray_words_and_their_enter_answer_nothing() {
    use KeyCode::{Char, Enter};
    let mut dialog = yes_or_no();
    assert_eq!(press(&mut dialog, &[Char('w'), Char('h'), Char('y'), Enter]), None);
    assert_eq!(press(&mut dialog, &[Char('y'), Char('o'), Char('u'), Enter]), None);
    assert_eq!(press(&mut dialog, &[Char('y'), Enter]), Some(DialogReply::Picked(vec![0])));
}

#[test]
fn a_plain_terminal_answers_by_number_or_by_letter() {
    for (typed, picked) in [
        ("2", Some(1)),
        ("yes", Some(0)),
        ("", None),
        ("3", None),
        ("1 2", None),
        ("you there?", None),
    ] {
        let expected = picked.map(|at| DialogReply::Picked(vec![at]));
        assert_eq!(yes_or_no().handle_input(Input::Line(typed.into())), expected, "{typed}");
    }
}

#[test]
fn a_plain_terminal_shows_the_ticks_and_enter_keeps_them() {
    let dialog = || Dialog::multi_select("?", fruit(), [1].into());
    assert!(crate::tui::text::plain(&dialog().plain_view()).contains("2. [x] pear"));
    for (typed, picked) in [("", vec![1]), ("0", vec![]), ("1 3", vec![0, 2])] {
        let reply = dialog().handle_input(Input::Line(typed.into()));
        assert_eq!(reply, Some(DialogReply::Picked(picked)), "{typed}");
    }
}
