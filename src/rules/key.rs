//! A request's cache key under a route's key rules.
//!
//! A field or cookie that is spelled as the rule has it adds its value. One that only some origins
//! would take for it adds its whole text, and so shares a key with neither its presence nor its absence.

use super::query;
use crate::config::KeyRules;
use crate::http::fields::{among, pair};
use crate::http::spelling::may_name;
use crate::http::{CacheKey, Fields, Url};

/// Opens such a text. No field value can hold it.
const DOUBTFUL: &[u8] = b"\x01";

/// `extra` is what the forwarding fields add.
#[inline]
pub fn build(
    url: &Url,
    fields: &Fields,
    rules: Option<&KeyRules>,
    secure: bool,
    mut extra: Vec<u8>,
) -> CacheKey {
    let Some(rules) = rules else {
        return CacheKey::new(url.as_str().into(), secure, extra.into());
    };
    for wanted in &rules.headers {
        extra.push(b'\n');
        for (name, value) in fields.spelled_like(wanted) {
            if !among(name, &[wanted]) {
                extra.extend([DOUBTFUL, name, b":"].concat());
            }
            extra.extend(value.iter().chain(b"\r"));
        }
    }
    for wanted in &rules.cookies {
        extra.push(b'\n');
        // Some origins join the lines with a comma, and so lose the cookies beside it.
        if fields.all("cookie").nth(1).is_some() {
            fields
                .all("cookie")
                .for_each(|line| extra.extend([DOUBTFUL, line, b"\r"].concat()));
            continue;
        }
        for cookie in fields.cookies() {
            let value = cookie
                .trim_ascii_start()
                .strip_prefix(wanted.as_bytes())
                .and_then(|rest| rest.strip_prefix(b"="));
            // Some origins read on to the closing quote, over the cookies that follow.
            let is_unclosed = cookie.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
            if let Some(value) = value {
                extra.extend(value.iter().chain(b"\r"));
            } else if is_unclosed || may_hold_cookie(cookie, wanted) {
                extra.extend([DOUBTFUL, cookie, b"\r"].concat());
            }
        }
    }
    CacheKey::new(
        query::keyed(url.as_str(), rules).into(),
        secure,
        extra.into(),
    )
}

/// Whether an origin may find the cookie `wanted` in one piece of `Cookie`. Older parsers also
/// separate cookies by commas or spaces.
pub fn may_hold_cookie(piece: &[u8], wanted: &str) -> bool {
    let inner = piece.split(|byte| b", \t".contains(byte)).map(pair);
    let inner = inner.filter(|(_, value)| value.is_some());
    inner
        .chain([pair(piece)])
        .any(|(name, _)| may_name(name, wanted))
}
