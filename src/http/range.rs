//! Byte ranges (RFC 9110 §14).

use std::fmt;
use std::ops::Range;

use super::fields::{among, members, number, pair};

/// No real object is this large, and sums of smaller offsets cannot overflow.
const MAX_OFFSET: u64 = 1 << 62;
/// These describe the bytes of one message, so they are wrong for any other part of the object.
pub const OF_THE_PART: [&str; 9] = [
    "content-range",
    "content-md5",
    "content-digest",
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
    "x-amz-checksum-type",
];

#[derive(Debug, PartialEq)]
pub enum Ranges {
    /// The field is absent, malformed or wasteful, and is ignored.
    Whole,
    Unsatisfiable,
    Parts(Vec<Range<u64>>),
}

/// One member of a `Range` field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spec {
    /// `last` is `u64::MAX` if the range runs to the end.
    From {
        first: u64,
        last: u64,
    },
    Suffix(u64),
}

impl Spec {
    /// The range of a field that has exactly one.
    pub fn single(field: &[u8]) -> Option<Self> {
        match specs(field)?[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// `bytes` must not be empty.
    pub fn of(bytes: &Range<u64>) -> Self {
        Self::From {
            first: bytes.start,
            last: bytes.end - 1,
        }
    }

    /// The bytes that it means in an object of this length. They are empty if it cannot be satisfied.
    pub fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::From { first, last } => first..last.saturating_add(1).min(length),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        }
    }

    /// A range that holds the whole of every slice that this one touches.
    pub fn widened(self, slice: u64) -> Option<Self> {
        match self {
            Self::From { first, last } if first < MAX_OFFSET => Some(Self::From {
                first: first / slice * slice,
                last: match last {
                    ..MAX_OFFSET => (last / slice + 1) * slice - 1,
                    _ => u64::MAX,
                },
            }),
            Self::Suffix(count @ 1..MAX_OFFSET) => Some(Self::Suffix(count + slice - 1)),
            _ => None,
        }
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::From {
                first,
                last: u64::MAX,
            } => write!(f, "bytes={first}-"),
            Self::From { first, last } => write!(f, "bytes={first}-{last}"),
            Self::Suffix(count) => write!(f, "bytes=-{count}"),
        }
    }
}

fn specs(field: &[u8]) -> Option<Vec<Spec>> {
    let (unit, set) = pair(field);
    let spec = |text: &[u8]| {
        let dash = text.iter().position(|&byte| byte == b'-')?;
        match (&text[..dash], &text[dash + 1..]) {
            ([], count) => Some(Spec::Suffix(number(count)?)),
            (first, last) => {
                let first = number(first)?;
                let last = if last.is_empty() {
                    u64::MAX
                } else {
                    number(last)?
                };
                (first <= last).then_some(Spec::From { first, last })
            }
        }
    };
    let specs: Vec<_> = members(set?).map(spec).collect::<Option<_>>()?;
    (among(unit, &["bytes"]) && !specs.is_empty()).then_some(specs)
}

pub fn resolve(field: &[u8], length: u64) -> Ranges {
    let Some(specs) = specs(field).filter(|_| length > 0) else {
        return Ranges::Whole;
    };
    let parts: Vec<_> = specs
        .into_iter()
        .map(|spec| spec.within(length))
        .filter(|part| !part.is_empty())
        .collect();
    match parts
        .iter()
        .fold(0u64, |sum, part| sum.saturating_add(part.end - part.start))
    {
        0 => Ranges::Unsatisfiable,
        // Overlaps must not turn a small request into a response larger than the object.
        total if total > length => Ranges::Whole,
        _ => Ranges::Parts(parts),
    }
}

/// A `Content-Range` that describes a part.
#[derive(Clone, Debug, PartialEq)]
pub struct ContentRange {
    /// Never empty.
    pub part: Range<u64>,
    /// The whole object's, if it is known.
    pub length: Option<u64>,
}

impl ContentRange {
    pub fn new(part: &Range<u64>, length: u64) -> Self {
        Self {
            part: part.clone(),
            length: Some(length),
        }
    }

    pub fn parse(field: &[u8]) -> Option<Self> {
        let offset = |text: &str| number(text.as_bytes()).filter(|&offset| offset < MAX_OFFSET);
        let (unit, rest) = str::from_utf8(field).ok()?.split_once(' ')?;
        let (part, length) = rest.split_once('/')?;
        let (first, last) = part.split_once('-')?;
        let part = offset(first)?..offset(last)? + 1;
        let length = match length {
            "*" => None,
            length => Some(offset(length).filter(|&length| part.end <= length)?),
        };
        (unit.eq_ignore_ascii_case("bytes") && !part.is_empty()).then_some(Self { part, length })
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "bytes {}-{}/", self.part.start, self.part.end - 1)?;
        match self.length {
            Some(length) => write!(f, "{length}"),
            None => f.write_str("*"),
        }
    }
}

/// The object's length, from the `Content-Range` of a 416.
pub fn unsatisfied_length(field: &[u8]) -> Option<u64> {
    number(field.strip_prefix(b"bytes */")?)
}

/// The framing of a `multipart/byteranges` body.
pub struct Multipart {
    pub content_type: String,
    /// What goes before each part.
    pub openings: Vec<Vec<u8>>,
    pub closing: String,
    pub length: u64,
}

impl Multipart {
    pub fn new(
        parts: &[Range<u64>],
        length: u64,
        content_type: Option<&[u8]>,
        nonce: u128,
    ) -> Self {
        let opening = |part| {
            let mut text = format!("\r\n--{nonce:032x}\r\n").into_bytes();
            if let Some(content_type) = content_type {
                super::fields::push(&mut text, "Content-Type", content_type);
            }
            super::fields::push(
                &mut text,
                "Content-Range",
                ContentRange::new(part, length).to_string(),
            );
            text.extend_from_slice(b"\r\n");
            text
        };
        let openings: Vec<_> = parts.iter().map(opening).collect();
        let closing = format!("\r\n--{nonce:032x}--\r\n");
        let framing = openings.iter().map(Vec::len).sum::<usize>() + closing.len();
        Self {
            content_type: format!("multipart/byteranges; boundary={nonce:032x}"),
            openings,
            closing,
            length: parts
                .iter()
                .fold(framing as u64, |sum, part| sum + (part.end - part.start)),
        }
    }
}
