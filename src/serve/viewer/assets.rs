//! The page's files, built into the binary as they are in `page/`.

use std::sync::LazyLock;

use regex::Regex;

pub struct Asset {
    name: &'static str,
    pub text: &'static str,
}

macro_rules! assets {
    ($($name:literal),+ $(,)?) => {
        &[$(Asset { name: $name, text: include_str!(concat!("page/", $name)) }),+]
    };
}

/// What the run view needs, served or exported. A script comes after those that it imports.
const RUN_VIEW: &[Asset] = assets![
    "base.css",
    "run.css",
    "graph.css",
    "text.css",
    "dom.js",
    "format.js",
    "route.js",
    "markdown.js",
    "text.js",
    "steps.js",
    "timeline.js",
    "list.js",
    "tree.js",
    "flow.js",
    "plan.js",
    "match.js",
    "graph.js",
    "detail.js",
    "form.js",
    "questions.js",
    "header.js",
    "run.js",
];

const SERVED_ONLY: &[Asset] = assets![
    "index.html",
    "views.css",
    "api.js",
    "sessions.js",
    "spend.js",
    "cards.js",
    "compare.js",
    "main.js",
];

const EXPORTED_ONLY: &[Asset] = assets!["plain.css", "exported.js"];

impl Asset {
    pub fn content_type(&self) -> &'static str {
        match self.name.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            _ => "text/html; charset=utf-8",
        }
    }
}

/// The file that is served at this path.
pub fn find(path: &str) -> Option<&'static Asset> {
    let name = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    RUN_VIEW.iter().chain(SERVED_ONLY).find(|asset| asset.name == name)
}

/// The stylesheets of an exported page, as one.
pub fn exported_style() -> String {
    concatenate(".css")
}

/// The run view's modules as one. So no two of them may declare the same name at their top level.
pub fn exported_script() -> String {
    static MODULE_SYNTAX: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"(?m)^import [^;]*;|^export ").expect("a valid pattern"));
    // A browser hashes a script after it has made its line ends alike.
    MODULE_SYNTAX.replace_all(&concatenate(".js"), "").replace('\r', "")
}

fn concatenate(extension: &str) -> String {
    let assets = RUN_VIEW.iter().chain(EXPORTED_ONLY);
    assets.filter(|asset| asset.name.ends_with(extension)).map(|asset| asset.text).collect()
}
