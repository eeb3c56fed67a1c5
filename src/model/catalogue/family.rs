//! Finds the listed model that an unlisted one most resembles.
//!
//! A family is the models whose names differ only in their version, such as `claude-opus-4-8` and
//! `claude-opus-5`. A new release usually keeps the limits and quirks of the one before it.

/// These say how finished a model is, not what it is.
const STAGES: [&str; 3] = ["preview", "exp", "beta"];
/// These mark a model that takes other requests than its maker's chat models.
const NON_CHAT_WORDS: [&str; 9] =
    ["audio", "chat", "embedding", "image", "live", "omni", "realtime", "transcribe", "tts"];

/// A model's name, split into its words and its version: `claude-opus-4-8` has the version 4.8.
pub struct VersionedName<'a> {
    words: Vec<&'a str>,
    /// Empty if the name has none.
    pub version: Vec<u32>,
}

impl<'a> VersionedName<'a> {
    pub fn of(name: &'a str) -> Self {
        let mut parsed = Self { words: Vec::new(), version: Vec::new() };
        for piece in name.split('-').filter(|piece| !STAGES.contains(piece)) {
            // As in `kimi-k3` and `deepseek-v4-pro`.
            let digits = piece.strip_prefix(['k', 'v']).unwrap_or(piece);
            match digits.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>() {
                Ok(numbers) => parsed.version.extend(numbers),
                Err(_) => parsed.words.push(piece),
            }
        }
        parsed
    }
}

/// The newest of `listed` in the family of `name` that is not newer than it. A new family of a
/// maker's latest generation takes after that maker's newest. In a tie the model with more quirks
/// wins, as the more cautious guess.
pub fn predecessor(
    name: &str,
    listed: impl Iterator<Item = &'static str>,
    quirk_count: impl Fn(&str) -> usize,
) -> Option<&'static str> {
    let wanted = VersionedName::of(name);
    let generation = *wanted.version.first()?;
    let maker = *wanted.words.first()?;
    let of_maker = listed.filter(|name| name.starts_with(maker));
    let relatives: Vec<_> = of_maker
        .map(|name| (name, VersionedName::of(name)))
        .filter(|(_, other)| other.words.first() == Some(&maker) && !other.version.is_empty())
        .collect();

    let is_latest_generation = relatives.iter().all(|(_, other)| other.version[0] <= generation);
    let is_chat_model = !wanted.words.iter().any(|word| NON_CHAT_WORDS.contains(word));
    let may_start_a_family = is_latest_generation && is_chat_model;
    let candidates = relatives.iter().filter(|(_, other)| {
        other.version <= wanted.version && (other.words == wanted.words || may_start_a_family)
    });
    let best = candidates.max_by_key(|&(name, other)| {
        // The family's own name may have gone out of use, as `gpt-5.6` did after `gpt-6-sol`.
        let is_same_generation = other.version[0] == generation;
        let is_same_family = other.words == wanted.words;
        (is_same_generation, is_same_family, &other.version, quirk_count(name))
    });
    best.map(|(name, _)| *name)
}
