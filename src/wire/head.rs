//! Request and response heads, and the framing that they declare.

use std::mem::MaybeUninit;

use ::http::{Method, Version};
use bytes::BytesMut;
use httparse::{Header, Status};

use crate::config::Limits;
use crate::http::fields::{among, number, push};
use crate::http::scan::find;
use crate::http::{Fields, Request, Url};

/// No limit on the number of fields may be set above this.
const MAX_FIELDS: usize = 1000;

/// A message that cannot be accepted: the status that a client gets for it, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Malformed(pub u16, pub &'static str);

impl Malformed {
    pub const LONG_URL: Self = Self(414, "url-too-long");
    pub const LARGE_HEAD: Self = Self(431, "headers-too-large");
    pub const LARGE_BODY: Self = Self(413, "body-too-large");
    pub const SLOW_BODY: Self = Self(408, "slow-body");
    pub const BAD_HOST: Self = Self(400, "bad-host-or-target");
    pub const TUNNEL: Self = Self(405, "not-a-tunnel");
    pub const SYNTAX: Self = Self(400, "malformed");
    pub const AMBIGUOUS: Self = Self(400, "ambiguous-framing");
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub fn length(self) -> Option<u64> {
        match self {
            Self::Length(length) => Some(length),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub fields: Fields,
    pub framing: Framing,
    pub keep_alive: bool,
    /// Whether trailers can follow its body.
    pub may_trail: bool,
}

/// Takes one request head off the front of `buffer`, once all of it is there.
#[inline]
pub fn parse_request(
    buffer: &mut BytesMut,
    limits: &Limits,
    secure: bool,
) -> Result<Option<(Request, Framing)>, Malformed> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let slots = &mut slots[..limits.header_count.min(MAX_FIELDS)];
    let mut parsed = httparse::Request::new(&mut []);
    let status = parsed
        .parse_with_uninit_headers(buffer, slots)
        .map_err(|error| match error {
            httparse::Error::TooManyHeaders => Malformed::LARGE_HEAD,
            _ => Malformed::SYNTAX,
        })?;
    // Until the target has ended, all that has arrived is target, but for a short method.
    if parsed
        .path
        .map_or(buffer.len().saturating_sub(64), str::len)
        > limits.url_bytes
    {
        return Err(Malformed::LONG_URL);
    }
    let target = parsed.path.unwrap_or_default();
    let length = if let Status::Complete(length) = status {
        length
    } else {
        buffer.len()
    };
    if parsed.path.is_some() && length - target.len() > limits.header_bytes {
        return Err(Malformed::LARGE_HEAD);
    }
    if status.is_partial() {
        return Ok(None);
    }

    let version = if parsed.version == Some(0) {
        Version::HTTP_10
    } else {
        Version::HTTP_11
    };
    let method = Method::from_bytes(parsed.method.unwrap_or_default().as_bytes());
    let method = method.map_err(|_| Malformed::SYNTAX)?;
    if method == Method::CONNECT {
        return Err(Malformed::TUNNEL);
    }
    let mut hosts = parsed
        .headers
        .iter()
        .filter(|field| field.name.eq_ignore_ascii_case("host"));
    let host = match (hosts.next(), hosts.next()) {
        (Some(host), None) => std::str::from_utf8(host.value).ok(),
        (None, _) if version == Version::HTTP_10 => Some(""),
        _ => None,
    };
    let url = host
        .and_then(|host| Url::of_request(host, target, secure))
        .ok_or(Malformed::BAD_HOST)?;

    let first = parsed.headers.first();
    let start = first.map_or(length, |field| {
        field.name.as_ptr().addr() - buffer.as_ptr().addr()
    });
    let names = parsed.headers.iter().map(|field| field.name.as_bytes());
    let fields = Fields::with_names(buffer[start..length].to_vec().into(), names);
    bytes::Buf::advance(buffer, length);

    let framing = declared_framing(&fields, version)?.unwrap_or(Framing::Length(0));
    match framing {
        Framing::UntilClose => Err(Malformed::AMBIGUOUS),
        Framing::Chunked if fields.list("transfer-encoding").count() > 1 => {
            Err(Malformed::AMBIGUOUS)
        }
        _ => Ok(Some((
            Request {
                method,
                url,
                version,
                fields,
            },
            framing,
        ))),
    }
}

impl Response {
    /// Takes one response head off the front of `buffer`, once all of it is there.
    pub(super) fn parse(buffer: &mut BytesMut, to: &Method) -> Result<Option<Self>, Malformed> {
        let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let outcome = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, buffer, &mut slots);
        let Status::Complete(length) = outcome.map_err(|_| Malformed::SYNTAX)? else {
            return Ok(None);
        };
        let status = parsed
            .code
            .filter(|&code| code >= 100)
            .ok_or(Malformed::SYNTAX)?;
        let version = if parsed.version == Some(0) {
            Version::HTTP_10
        } else {
            Version::HTTP_11
        };

        let lines = as_written(&buffer[..length], parsed.headers)
            .map_or_else(|| rewritten(parsed.headers, length), <[u8]>::to_vec);
        let fields = Fields::with_names(
            lines.into(),
            parsed.headers.iter().map(|f| f.name.as_bytes()),
        );
        bytes::Buf::advance(buffer, length);

        let framing = match status {
            ..200 | 204 | 304 => Framing::Length(0),
            _ => match declared_framing(&fields, version)? {
                _ if to == Method::HEAD => Framing::Length(0),
                declared => declared.unwrap_or(Framing::UntilClose),
            },
        };
        let keep_alive = framing != Framing::UntilClose && fields.keeps_alive(version);
        Ok(Some(Self {
            status,
            fields,
            framing,
            keep_alive,
            may_trail: framing == Framing::Chunked,
        }))
    }
}

/// The lines of `fields` within their `head`, if [`rewritten`] would change nothing.
fn as_written<'a>(head: &'a [u8], fields: &[Header]) -> Option<&'a [u8]> {
    let lines = head.get(fields.first()?.name.as_ptr().addr() - head.as_ptr().addr()..)?;
    let mut rest = lines;
    for field in fields {
        let value = rest.get(field.name.len()..)?.strip_prefix(b": ")?;
        let length = find(b'\n', value)?;
        if length != field.value.len() + 1 || value[length - 1] != b'\r' {
            return None;
        }
        rest = &value[length + 1..];
        // A line that begins with white space goes on with this value.
        if let [b' ' | b'\t', ..] = rest {
            return None;
        }
    }
    Some(&lines[..lines.len() - rest.len()])
}

/// The lines without the liberties that an origin may take with white space and line ends.
fn rewritten(fields: &[Header], capacity: usize) -> Vec<u8> {
    let mut lines = Vec::with_capacity(capacity);
    for field in fields {
        let start = lines.len();
        push(&mut lines, field.name, field.value);
        // RFC 9112 §5.2: a folded value becomes one line.
        let end = lines.len() - 2;
        lines[start..end]
            .iter_mut()
            .filter(|b| matches!(b, b'\r' | b'\n'))
            .for_each(|b| *b = b' ');
    }
    lines
}

/// RFC 9112 §6.3. Whatever two parsers might read differently is refused.
#[inline]
fn declared_framing(fields: &Fields, version: Version) -> Result<Option<Framing>, Malformed> {
    if fields.has("transfer-encoding") {
        let codings: Vec<_> = fields.list("transfer-encoding").collect();
        // No peer is told that it may compress, and these would have to be undone.
        let compressed = codings
            .iter()
            .any(|c| among(c, &["gzip", "x-gzip", "deflate", "compress"]));
        if compressed || fields.has("content-length") || version == Version::HTTP_10 {
            return Err(Malformed::AMBIGUOUS);
        }
        return match codings
            .iter()
            .position(|coding| among(coding, &["chunked"]))
        {
            None => Ok(Some(Framing::UntilClose)),
            Some(at) if at + 1 == codings.len() => Ok(Some(Framing::Chunked)),
            Some(_) => Err(Malformed::AMBIGUOUS),
        };
    }
    Ok(declared_length(fields)?.map(Framing::Length))
}

/// `Content-Length` may be repeated, but only with the same value (RFC 9110 §8.6).
#[inline]
pub fn declared_length(fields: &Fields) -> Result<Option<u64>, Malformed> {
    let values = fields
        .all("content-length")
        .flat_map(|line| line.split(|&byte| byte == b','));
    let mut lengths = values.map(|text| number(text.trim_ascii()).filter(|&n| n < 1 << 62));
    match lengths.next() {
        None => Ok(None),
        Some(Some(first)) if lengths.all(|other| other == Some(first)) => Ok(Some(first)),
        Some(_) => Err(Malformed::AMBIGUOUS),
    }
}
