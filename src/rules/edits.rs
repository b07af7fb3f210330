//! A route's `set` and `remove`, on requests and on responses.

use crate::config::HeaderEdits;
use crate::http::fields::{Field, push};
use crate::http::spelling::same_field;

#[inline]
pub fn are_empty(edits: &HeaderEdits) -> bool {
    edits.set.is_empty() && edits.remove.is_empty()
}

/// Whether they remove or overwrite a field, under any spelling of its name.
#[inline]
pub fn replace(edits: &HeaderEdits, name: &[u8]) -> bool {
    let mut edited = edits.set.iter().map(|(name, _)| name).chain(&edits.remove);
    edited.any(|edited| same_field(name, edited.as_ref()))
}

/// Appends the fields as edited.
pub fn push_edited<'a>(
    lines: &mut Vec<u8>,
    fields: impl Iterator<Item = Field<'a>>,
    edits: &HeaderEdits,
) {
    for (name, value) in fields.filter(|(name, _)| !replace(edits, name)) {
        push(lines, name, value);
    }
    for (name, value) in &edits.set {
        push(lines, name, value);
    }
}
