//! The composer is where a message is written: an editor, with input history, history search and
//! a completion menu around it.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::complete::{Candidate, Completion, Trigger};
use super::editor::{Direction, Editor};
use super::input_history::InputHistory;
use super::keyboard::is_control;
use super::screen::{LiveArea, Size};
use super::text::{ACCENT, DIM, Line, PLAIN, line, span};

const MAX_MENU_ROWS: usize = 8;
const MAX_MENU_NAME_WIDTH: usize = 40;

/// Completes the text before the cursor.
pub type Completer<'a> = &'a dyn Fn(&str, Trigger) -> Completion;

#[derive(Default)]
pub struct Composer {
    pub editor: Editor,
    pub history: InputHistory,
    browsing: Option<Browsing>,
    /// What Ctrl-R is looking for.
    query: Option<String>,
    menu: Completion,
    /// `None` until the person moves in the menu.
    selected: Option<usize>,
}

/// The editor shows an entry of the history.
struct Browsing {
    entry: usize,
    /// What was being written, which comes back afterwards.
    draft: Editor,
}

impl Composer {
    pub fn new(history: InputHistory) -> Self {
        Self { history, ..Self::default() }
    }

    /// Whether a message has been begun, or is being searched for.
    pub fn has_draft(&self) -> bool {
        !self.editor.text().is_empty() || self.query.is_some()
    }

    /// Whether the completion menu or the search is open.
    pub fn has_popup(&self) -> bool {
        self.has_menu() || self.query.is_some()
    }

    fn has_menu(&self) -> bool {
        !self.menu.candidates.is_empty()
    }

    /// Closes the menu or the search. False if neither was open.
    pub fn dismiss(&mut self) -> bool {
        let had_popup = self.has_popup();
        if self.query.take().is_some() {
            self.restore_draft();
        }
        self.menu = Completion::default();
        had_popup
    }

    /// Empties the composer, and returns its text.
    pub fn clear(&mut self) -> String {
        self.menu = Completion::default();
        self.browsing = None;
        self.query = None;
        self.editor.take()
    }

    /// Returns the text when it is submitted.
    pub fn handle_key(&mut self, key: KeyEvent, complete: Completer) -> Option<String> {
        if self.handle_search_key(key) || self.handle_navigation_key(key) {
            return None;
        }
        match key.code {
            KeyCode::Tab if !self.has_menu() => {
                self.open_menu(complete, Trigger::Tab);
                if self.menu.candidates.len() != 1 {
                    return None;
                }
                self.accept_candidate();
            }
            KeyCode::Tab => self.accept_candidate(),
            KeyCode::Enter if key.modifiers.intersects(KeyModifiers::ALT | KeyModifiers::SHIFT) => {
                self.editor.insert("\n")
            }
            KeyCode::Enter if self.editor.before_cursor().ends_with('\\') => {
                let end = self.editor.before_cursor().len();
                self.editor.replace(end - 1..end, "\n");
            }
            KeyCode::Enter if self.enter_completes() => self.accept_candidate(),
            KeyCode::Enter => {
                let text = self.clear();
                return if text.trim().is_empty() { None } else { Some(text) };
            }
            _ if is_control(&key, 'j') => self.editor.insert("\n"),
            _ => self.editor.handle_key(key),
        }
        self.open_menu(complete, Trigger::Typing);
        None
    }

    /// Moves in the menu, or else between lines, or else in the history. True if it took the key.
    fn handle_navigation_key(&mut self, key: KeyEvent) -> bool {
        let direction = match key.code {
            KeyCode::Up => Direction::Up,
            KeyCode::Down => Direction::Down,
            KeyCode::BackTab if self.has_menu() => Direction::Up,
            _ if is_control(&key, 'p') => Direction::Up,
            _ if is_control(&key, 'n') => Direction::Down,
            _ => return false,
        };
        if self.has_menu() {
            self.move_in_menu(direction);
        } else if !self.editor.move_line(direction) {
            self.move_in_history(direction);
        }
        true
    }

    fn open_menu(&mut self, complete: Completer, trigger: Trigger) {
        self.menu = complete(self.editor.before_cursor(), trigger);
        self.selected = None;
    }

    /// Searches the files again, unless the person has closed the menu or moved in it.
    pub fn refresh_file_menu(&mut self, complete: Completer) {
        if self.menu.searches_files && self.selected.is_none() {
            self.open_menu(complete, Trigger::Typing);
        }
    }

    fn move_in_menu(&mut self, direction: Direction) {
        let total = self.menu.candidates.len();
        let step = match direction {
            Direction::Down => 1,
            Direction::Up => total - 1,
        };
        self.selected = Some((self.selected.unwrap_or(0) + step) % total);
    }

    fn candidate(&self) -> Option<&Candidate> {
        self.menu.candidates.get(self.selected.unwrap_or(0))
    }

    /// Enter completes a name, or a candidate that the person moved to. An exact match submits.
    fn enter_completes(&self) -> bool {
        let Some(candidate) = self.candidate() else { return false };
        let typed = self.editor.before_cursor().get(self.menu.from..);
        (self.menu.is_name || self.selected.is_some()) && typed != Some(&candidate.text)
    }

    fn accept_candidate(&mut self) {
        let Some(candidate) = self.candidate() else { return };
        let mut text = candidate.text.clone();
        if !text.ends_with('/') {
            text.push(' ');
        }
        let end = self.editor.before_cursor().len();
        self.editor.replace(self.menu.from.min(end)..end, &text);
    }

    /// The entry on show, or the index past the newest.
    fn history_position(&self) -> usize {
        match &self.browsing {
            Some(browsing) => browsing.entry,
            None => self.history.entries.len(),
        }
    }

    fn move_in_history(&mut self, direction: Direction) {
        let position = self.history_position();
        self.show_entry(match direction {
            Direction::Down => position + 1,
            Direction::Up => position.saturating_sub(1),
        });
    }

    /// Past the newest entry, the draft comes back.
    fn show_entry(&mut self, entry: usize) {
        let Some(text) = self.history.entries.get(entry) else {
            return self.restore_draft();
        };
        let draft = match self.browsing.take() {
            Some(browsing) => browsing.draft,
            None => self.editor.clone(),
        };
        self.editor.set(text);
        self.browsing = Some(Browsing { entry, draft });
    }

    fn restore_draft(&mut self) {
        if let Some(browsing) = self.browsing.take() {
            self.editor = browsing.draft;
        }
    }

    /// True if the search took the key. Any other key keeps the match and ends the search.
    fn handle_search_key(&mut self, key: KeyEvent) -> bool {
        let is_search_key = is_control(&key, 'r');
        let Some(mut query) = self.query.take() else {
            if is_search_key {
                self.query = Some(String::new());
                self.menu = Completion::default();
            }
            return is_search_key;
        };
        let mut before = self.history.entries.len();
        match key.code {
            _ if is_search_key => before = self.history_position(),
            KeyCode::Backspace => drop(query.pop()),
            KeyCode::Char(letter) if (key.modifiers - KeyModifiers::SHIFT).is_empty() => {
                query.push(letter)
            }
            _ => return false,
        }
        if let Some(found) = self.history.search(&query, before) {
            self.show_entry(found);
        }
        self.query = Some(query);
        true
    }

    /// The editor, with the search or the menu beneath it.
    pub fn view(&self, size: Size) -> LiveArea {
        let prompt = span("❯ ", ACCENT.bold());
        let mut area = self.editor.view(prompt, size.text_columns(), size.rows / 2);
        let menu_rows = size.rows.saturating_sub(area.lines.len() + 2).clamp(1, MAX_MENU_ROWS);
        if let Some(query) = &self.query {
            let hint = match self.history.search(query, usize::MAX) {
                Some(_) => "  Ctrl-R for an older one",
                None => "  no match",
            };
            area.lines.push(line([("  search: ", DIM), (query, ACCENT), (hint, DIM)]));
        }
        area.lines.extend(self.menu_lines(menu_rows));
        area
    }

    fn menu_lines(&self, rows: usize) -> Vec<Line> {
        let candidates = &self.menu.candidates;
        let selected = self.selected.unwrap_or(0);
        let widest = candidates.iter().map(|candidate| candidate.text.chars().count()).max();
        let name_width = widest.unwrap_or(0).min(MAX_MENU_NAME_WIDTH);
        let first = (selected + 1).saturating_sub(rows);
        let mut lines = Vec::new();
        for (index, candidate) in candidates.iter().enumerate().skip(first).take(rows) {
            let mark = if index == selected { "› " } else { "  " };
            let style = if index == selected { ACCENT.bold() } else { PLAIN };
            let name = format!("{:name_width$}  ", candidate.text);
            lines.push(line([(mark, style), (&name, style), (&candidate.about, DIM)]));
        }
        if candidates.len() > rows {
            lines.push(span(format!("  {} of {}", selected + 1, candidates.len()), DIM).into());
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commands(before_cursor: &str, _: Trigger) -> Completion {
        let names = ["/help", "/history"]
            .into_iter()
            .filter(|name| before_cursor.starts_with('/') && name.starts_with(before_cursor));
        Completion {
            from: 0,
            candidates: names.map(|name| Candidate::new(name, "")).collect(),
            is_name: true,
            searches_files: false,
        }
    }

    /// `↑` and `↓` are the arrows, and `®` is Ctrl-R. Returns what was submitted.
    fn type_in(composer: &mut Composer, keys: &str) -> Vec<String> {
        let key = |letter| match letter {
            '\n' => KeyCode::Enter.into(),
            '\t' => KeyCode::Tab.into(),
            '↑' => KeyCode::Up.into(),
            '↓' => KeyCode::Down.into(),
            '®' => KeyEvent::new(KeyCode::Char('r'), KeyModifiers::CONTROL),
            letter => KeyCode::Char(letter).into(),
        };
        keys.chars().filter_map(|letter| composer.handle_key(key(letter), &commands)).collect()
    }

    fn with_history() -> Composer {
        let mut composer = Composer::default();
        composer.history.entries = ["red one", "green", "red two"].map(String::from).into();
        composer
    }

    #[test]
    fn enter_submits_an_exact_match_and_completes_any_other() {
        let mut composer = Composer::default();
        assert_eq!(type_in(&mut composer, "/help\n"), ["/help"]);
        assert!(type_in(&mut composer, "/h↓\n").is_empty());
        assert_eq!(type_in(&mut composer, "\n/he\t\n"), ["/history ", "/help "]);
    }

    #[test]
    fn a_backslash_continues_the_line_and_blanks_are_not_sent() {
        assert_eq!(type_in(&mut Composer::default(), " \na\\\nb\n"), ["a\nb"]);
    }

    #[test]
    fn the_draft_survives_a_walk_through_history() {
        assert_eq!(type_in(&mut with_history(), "draft↑↑↓↓\n↑↑↑↑\n"), ["draft", "red one"]);
    }

    #[test]
    fn a_search_goes_back_through_its_matches_and_can_be_given_up() {
        let mut composer = with_history();
        assert_eq!(type_in(&mut composer, "®red®\ndraft®gr"), ["red one"]);
        assert_eq!(composer.editor.text(), "green");
        assert!(composer.dismiss());
        assert_eq!(composer.editor.text(), "draft");
    }
}
