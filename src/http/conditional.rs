//! Validators and the conditions that clients set with them (RFC 9110 §13, RFC 9111 §4.3.2).

use super::{Fields, date};

/// The fields of a stored response that a 304 repeats (RFC 9110 §15.4.5).
pub const NOT_MODIFIED_FIELDS: [&str; 9] = [
    "cache-control",
    "cache-status",
    "cdn-cache-control",
    "content-location",
    "date",
    "etag",
    "expires",
    "last-modified",
    "vary",
];

pub fn weakly_equal(a: &[u8], b: &[u8]) -> bool {
    a.strip_prefix(b"W/").unwrap_or(a) == b.strip_prefix(b"W/").unwrap_or(b)
}

pub fn has_validator(response: &Fields) -> bool {
    response.has("etag") || response.has("last-modified")
}

/// Only an origin may judge these conditions.
#[inline]
pub fn is_for_origin(request: &Fields) -> bool {
    request.has("if-match") || request.has("if-unmodified-since")
}

#[inline]
pub fn is_conditional(request: &Fields) -> bool {
    request.has("if-none-match") || request.has("if-modified-since")
}

/// Whether the client already holds this response.
pub fn not_modified(request: &Fields, status: u16, response: &Fields) -> bool {
    if !(200..300).contains(&status) {
        return false;
    }
    if request.has("if-none-match") {
        let etag = response.get("etag");
        let mut tags = request.list("if-none-match");
        return tags.any(|tag| tag == b"*" || etag.is_some_and(|etag| weakly_equal(tag, etag)));
    }
    let since = request.get("if-modified-since").and_then(date::parse);
    let modified = response
        .get("last-modified")
        .or(response.get("date"))
        .and_then(date::parse);
    since
        .zip(modified)
        .is_some_and(|(since, modified)| modified <= since)
}

/// Whether the origin permits ranges of this response, and `If-Range`, if present, names this very
/// version.
pub fn range_applies(request: &Fields, response: &Fields) -> bool {
    let names_it = |wanted| {
        strong_etag(response) == Some(wanted)
            || date::parse(wanted).is_some_and(|wanted| strong_date(response) == Some(wanted))
    };
    !response.lists("accept-ranges", "none") && request.get("if-range").is_none_or(names_it)
}

/// A validator that changes whenever a byte does, so that ranges under it may be combined.
pub fn strong_validator(response: &Fields) -> Option<&[u8]> {
    if response.has("etag") {
        return strong_etag(response);
    }
    strong_date(response).and(response.get("last-modified"))
}

fn strong_etag(response: &Fields) -> Option<&[u8]> {
    response
        .get("etag")
        .filter(|etag| !etag.is_empty() && !etag.starts_with(b"W/"))
}

/// RFC 9110 §8.8.2.2: the object cannot have changed again within the second that the date names.
fn strong_date(response: &Fields) -> Option<u64> {
    let modified = date::parse(response.get("last-modified")?)?;
    (date::parse(response.get("date")?)? > modified).then_some(modified)
}
