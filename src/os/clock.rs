//! The local time.

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

/// The time in the local zone. This reads `/etc/localtime` itself, since `TimeZone::system` lists
/// the whole zone database first, which is a large part of a short run.
pub fn now() -> ZonedDateTime {
    let own_file = || TimeZone::tzif("localtime", &std::fs::read("/etc/localtime").ok()?).ok();
    let zone = if std::env::var_os("TZ").is_none() { own_file() } else { None };
    ZonedDateTime::new(Timestamp::now(), zone.unwrap_or_else(TimeZone::system))
}
