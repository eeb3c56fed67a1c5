//! The viewer: sessions, runs and cards in a browser, for `fa ui` and `fa trace --format html`.
//!
//! The Rust here turns journals and cards into JSON, and the scripts in `page/` draw it. The server
//! gives that JSON on request; an exported page has it built in.
//!
//! Two rules hold throughout. A journal is only read, and never locked: a reply is journaled by the
//! `fa --resume` that the viewer starts. And no text of a user, a model or a tool becomes markup.

mod access;
mod assets;
mod cards;
mod compare;
mod details;
mod export;
mod index;
mod launch;
mod listing;
mod markdown;
mod noscript;
mod outline;
mod overview;
mod reply;
mod routes;
mod session_cache;

pub use export::page;
pub use reply::ResumeCommand;
pub use routes::Viewer;
