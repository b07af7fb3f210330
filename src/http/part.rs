//! Whether a response carries more bytes of a version that is already being served (RFC 9111 §3.4).

use std::ops::Range;

use super::Fields;
use super::conditional::strong_validator;
use super::fetch::{status_by_label, trusted_part};

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    /// Its body is these bytes of that version, and has the one that was wanted.
    Usable(Range<u64>),
    OtherVersion,
    /// A 200 with no validator, such as a maintenance page.
    Unidentified,
    /// It may be of that version, but does not say so, or is the wrong part.
    Mislabelled,
    /// The server is in trouble, which may pass.
    Unavailable,
    /// A redirect, or an error that blames the request.
    Refused,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Asked {
    Range,
    Whole,
}

/// A version of an object, by its stored fields and its length.
#[derive(Clone, Copy)]
pub struct Version<'a> {
    pub fields: &'a Fields,
    pub length: u64,
}

impl Version<'_> {
    /// For the answer to a request for the bytes from `offset` on, which `asked` for a range or for all.
    pub fn part(
        self,
        offset: u64,
        asked: Asked,
        status: u16,
        fields: &Fields,
        framed: Option<u64>,
    ) -> Part {
        let status = status_by_label(status, fields);
        let (bytes, length) = match status {
            200 => (0..self.length, framed),
            206 => match trusted_part(fields, framed) {
                Some(label) => (label.part, label.length),
                None => return Part::Mislabelled,
            },
            416 => return Part::Mislabelled,
            408 | 429 | 500.. => return Part::Unavailable,
            _ => return Part::Refused,
        };
        let is_same_coding = fields.get("content-encoding") == self.fields.get("content-encoding");
        let is_same_length = length.is_none_or(|length| length == self.length);
        match (strong_validator(fields), status) {
            (None, 206) => Part::Mislabelled,
            (None, _) => Part::Unidentified,
            (validator, _) if validator != strong_validator(self.fields) => Part::OtherVersion,
            (_, 200) if asked == Asked::Whole && !is_same_length => Part::OtherVersion,
            // Only its length shows that a 200 is not just the range.
            (_, 200) if asked == Asked::Range && length.is_none() => Part::Mislabelled,
            _ if is_same_coding
                && is_same_length
                && bytes.contains(&offset)
                && bytes.end <= self.length =>
            {
                Part::Usable(bytes)
            }
            _ => Part::Mislabelled,
        }
    }
}
