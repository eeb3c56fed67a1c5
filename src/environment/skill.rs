//! Skills: folders with a `SKILL.md` that an agent reads when it needs one.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;

use super::card::file::Document;
use super::fields::{Fields, Problems};
use super::{Diagnostic, paths, short_path};

pub const SKILL_FILE: &str = "SKILL.md";

#[derive(Clone, Debug)]
pub struct Skill {
    pub name: String,
    pub description: String,
    pub folder: PathBuf,
}

/// The skills in `folders`, each of which holds skills or is one. Later ones win. A bad skill
/// costs only a warning.
pub fn discover(folders: &[PathBuf], warnings: &mut Vec<Diagnostic>) -> Vec<Skill> {
    let mut skills = IndexMap::new();
    for folder in folders {
        let candidates = if folder.join(SKILL_FILE).is_file() {
            Ok(vec![folder.clone()])
        } else {
            paths::list(folder)
        };
        let candidates = match candidates {
            Ok(candidates) => candidates,
            Err(error) => {
                warnings.push(error.into_warning());
                continue;
            }
        };
        for folder in &candidates {
            if !folder.join(SKILL_FILE).is_file() {
                warnings.extend(misnamed_file_warning(folder));
                continue;
            }
            let problems = Problems::default();
            skills.extend(Skill::read(folder, &problems).map(|skill| (skill.name.clone(), skill)));
            warnings.extend(problems.into_all().into_iter().map(Diagnostic::into_warning));
        }
    }
    skills.into_values().collect()
}

/// Windows and macOS overlook the letter case of a name, and Notepad adds `.txt` to it.
fn misnamed_file_warning(folder: &Path) -> Option<Diagnostic> {
    let file = paths::list(folder).ok()?.into_iter().find(|file| {
        let name = file.file_name().unwrap_or_default();
        ["skill.md", "skill.md.txt"].iter().any(|variant| name.eq_ignore_ascii_case(variant))
    })?;
    let warning = Diagnostic::file_warning(&file, "it is not read as a skill");
    Some(warning.help(format!("name it {SKILL_FILE}")))
}

impl Skill {
    pub fn read(folder: &Path, problems: &Problems) -> Option<Self> {
        let path = folder.join(SKILL_FILE);
        let Some(document) = problems.ok_or_record(Document::read(&path))? else {
            let error =
                Diagnostic::new(format!("{} has no front matter", short_path(&path).display()));
            problems.add(error.help("start it with `name` and `description` between `---` lines"));
            return None;
        };
        problems.extend(document.warnings);
        Fields::read(&document.fields, problems, |fields| {
            fields.ignore_the_rest();
            let name = fields
                .get("name")
                .unwrap_or_else(|| folder.file_name().unwrap_or_default().to_string_lossy().into());
            Some(Self { name, description: fields.required("description")?, folder: folder.into() })
        })
    }
}
