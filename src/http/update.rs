//! Freshening a stored response with a 304 (RFC 9111 §3.2 and §4.3.4).

use super::Fields;
use super::conditional::weakly_equal;
use super::fields::{among, members};

/// These describe the stored bytes, which a 304 does not change.
const OF_THE_BODY: [&str; 5] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "etag",
];

/// The stored fields with the 304's in their place, or `None` if it is about another version.
pub fn freshen(stored: &Fields, not_modified: &Fields) -> Option<Fields> {
    if let (Some(old), Some(new)) = (stored.get("etag"), not_modified.get("etag"))
        && !weakly_equal(old, new)
    {
        return None;
    }
    // The stored body was chosen by every field that its `Vary` names, whatever the 304 leaves out.
    let narrows = !stored
        .list("vary")
        .all(|name| not_modified.lists("vary", name));
    let is_kept = |name: &[u8]| {
        among(name, &OF_THE_BODY) || !not_modified.has(name) || narrows && among(name, &["vary"])
    };
    let is_new = |name: &[u8], value: &[u8]| match among(name, &["vary"]) && narrows {
        true => !members(value).all(|name| stored.lists("vary", name)),
        false => !among(name, &OF_THE_BODY),
    };
    let kept = stored.iter().filter(|(name, _)| is_kept(name));
    let new = not_modified
        .iter()
        .filter(|(name, value)| is_new(name, value));
    Some(kept.chain(new).collect())
}
