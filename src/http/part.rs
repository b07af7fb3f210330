//! Whether a response carries more bytes of a version that is already being served (RFC 9111 §3.4).

use std::ops::Range;

use super::Fields;
use super::conditional::strong_validator;
use super::fetch::trusted_part;

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    /// Its body is these bytes of that version, and has the one that was wanted.
    Usable(Range<u64>),
    OtherVersion,
    /// It may be of that version, but does not say so, or is the wrong part.
    Mislabelled,
    /// The server is in trouble, which may pass.
    Unavailable,
    /// A redirect, or an error that blames the request.
    Refused,
}

/// A version of an object, by its stored fields and its length.
#[derive(Clone, Copy)]
pub struct Version<'a> {
    pub fields: &'a Fields,
    pub length: u64,
}

impl Version<'_> {
    /// For the answer to a request for the bytes from `offset` on.
    pub fn part(self, offset: u64, status: u16, fields: &Fields, framed: Option<u64>) -> Part {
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
        match strong_validator(fields) {
            None if status == 206 => Part::Mislabelled,
            validator if validator.is_none() || validator != strong_validator(self.fields) => {
                Part::OtherVersion
            }
            _ if !is_same_coding => Part::Mislabelled,
            // Some servers give the part's own length as the object's.
            _ if length.is_some_and(|length| length != self.length) => match status {
                206 => Part::Mislabelled,
                _ => Part::OtherVersion,
            },
            _ if bytes.contains(&offset) && bytes.end <= self.length => Part::Usable(bytes),
            _ => Part::Mislabelled,
        }
    }
}
