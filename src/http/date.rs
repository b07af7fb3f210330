//! HTTP dates, as whole seconds since the Unix epoch.

use std::time::{Duration, UNIX_EPOCH};

use rlcache_core::policy::Time;

const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];

/// Reads the three formats of RFC 9110 §5.6.7, in any letter case (RFC 9111 §4.2). As in browsers, a
/// weekday that does not fit the date is overlooked.
pub fn parse(text: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(text).ok()?;
    let time = httpdate::parse_http_date(text).ok().or_else(|| {
        let text = recase(text);
        let (weekday, rest) = text.split_at(text.find([',', ' '])?);
        let mut days = WEEKDAYS
            .iter()
            .map(|day| if weekday.len() == 3 { &day[..3] } else { day });
        days.clone().find(|&day| day == weekday)?;
        days.find_map(|day| httpdate::parse_http_date(&format!("{day}{rest}")).ok())
    });
    Some(time?.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

pub fn format(time: Time) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_micros(time.0))
}

fn recase(text: &str) -> String {
    let mut in_word = false;
    let recased = text.chars().map(|letter| {
        let follows = std::mem::replace(&mut in_word, letter.is_ascii_alphabetic());
        if follows {
            letter.to_ascii_lowercase()
        } else {
            letter.to_ascii_uppercase()
        }
    });
    recased.collect::<String>().replace("Gmt", "GMT")
}
