//! The content codings that the proxy applies itself: which one a client gets, and what that does to a
//! response's fields (RFC 9110 §8.4, §8.8.3.3 and §12.5.3).

use super::Fields;
use super::directives::Directives;
use super::fields::{among, pair, push};
use super::scan::pieces;

/// The fields that hold only for the bytes that the origin sent.
pub const OF_THE_PLAIN_BODY: [&str; 6] = [
    "etag",
    "accept-ranges",
    "content-md5",
    "digest",
    "content-digest",
    "repr-digest",
];
/// A weight of 1, in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// The order is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

/// How one response stands to compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Negotiated {
    /// No client gets it compressed.
    Never,
    Plain,
    Coded(Coding),
}

impl Coding {
    pub const ALL: [Self; 3] = [Self::Gzip, Self::Brotli, Self::Zstd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }

    #[inline]
    pub fn named(name: &[u8]) -> Option<Self> {
        let known = Self::ALL
            .into_iter()
            .find(|coding| among(name, &[coding.name()]));
        known.or_else(|| among(name, &["x-gzip"]).then_some(Self::Gzip))
    }
}

/// The weight in a member's parameters. One that cannot be read refuses the coding.
fn weight(parameters: &[u8]) -> u16 {
    let mut weights = parameters.split(|&byte| byte == b';').map(pair);
    let Some((_, text)) = weights.find(|(name, _)| among(name, &["q"])) else {
        return FULL_WEIGHT;
    };
    let number = text.and_then(|text| str::from_utf8(text).ok()?.parse::<f32>().ok());
    number.map_or(0, |number| {
        (number.clamp(0.0, 1.0) * f32::from(FULL_WEIGHT)).ceil() as u16
    })
}

/// The first of those `offered` that the client likes best, unless it likes no coding better still.
#[inline]
pub fn preferred(request: &Fields, offered: impl Iterator<Item = Coding>) -> Option<Coding> {
    let (mut weights, mut any, mut identity) = ([None; Coding::ALL.len()], None, 0);
    let members = request
        .all("accept-encoding")
        .flat_map(|line| pieces(b',', line));
    for member in members {
        let (name, weight) = match member.iter().position(|&byte| byte == b';') {
            Some(at) => (member[..at].trim_ascii(), weight(&member[at..])),
            None => (member.trim_ascii(), FULL_WEIGHT),
        };
        match Coding::named(name) {
            Some(coding) => weights[coding as usize] = Some(weight),
            None if name == b"*" => any = Some(weight),
            None if among(name, &["identity"]) => identity = weight,
            None => {}
        }
    }
    // A client that says `*` rarely decodes more than gzip.
    weights[Coding::Gzip as usize] = weights[Coding::Gzip as usize].or(any);
    let weighed = offered.filter_map(|coding| Some((coding, weights[coding as usize]?)));
    let best = weighed.min_by_key(|&(_, weight)| std::cmp::Reverse(weight));
    best.filter(|&(_, weight)| weight >= identity.max(1))
        .map(|(coding, _)| coding)
}

/// A `Content-Type` in lower case and without its parameters.
pub fn media_type(field: &[u8]) -> String {
    let name = field.split(|&byte| byte == b';').next().unwrap_or_default();
    String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase()
}

/// Whether a proxy may compress this response at all.
pub fn may_apply(status: u16, response: &Fields) -> bool {
    !matches!(status, ..200 | 204..=206 | 304)
        && !response.has("content-encoding")
        && !response.has("content-range")
        && !response.lists("cache-control", "no-transform")
}

/// Whether the origin's own word is that a response may hold a secret.
pub fn is_marked_personal(response: &Fields) -> bool {
    let directives = Directives::of_response(response);
    directives.private || directives.no_store || response.has("set-cookie")
}

/// Whether a client may be resuming a compressed copy. A date, unlike a weak `ETag`, does not tell that
/// from the plain one.
pub fn may_resume_coded(request: &Fields) -> bool {
    request
        .get("if-range")
        .is_some_and(|validator| !validator.starts_with(b"\""))
}

impl Negotiated {
    /// Appends its fields to a head that lacks, if it is coded, [`OF_THE_PLAIN_BODY`] of the `origin`'s.
    #[inline]
    pub fn push(self, lines: &mut Vec<u8>, status: u16, origin: &Fields) {
        if self != Self::Never && !origin.lists("vary", "accept-encoding") {
            push(lines, "Vary", "Accept-Encoding");
        }
        let Self::Coded(coding) = self else { return };
        if let Some(etag) = origin.get("etag") {
            lines.extend_from_slice(b"ETag: W/");
            lines.extend_from_slice(etag.strip_prefix(b"W/").unwrap_or(etag));
            lines.extend_from_slice(b"\r\n");
        }
        if status != 304 {
            push(lines, "Content-Encoding", coding.name());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Coding::*;
    use super::*;
    use crate::http::fields::from_text;

    #[test]
    fn a_client_gets_the_coding_that_it_likes_best() {
        for (field, expected) in [
            ("gzip, deflate, br, zstd", Some(Brotli)),
            ("GZIP;q=1.0, br;q=0.9", Some(Gzip)),
            ("br ; q=0, zstd", Some(Zstd)),
            ("*", Some(Gzip)),
            ("*, gzip;q=0", None),
            ("gzip;q=0.5, identity", None),
            ("gzip;q=0.001", Some(Gzip)),
            ("gzip;q=what", None),
            ("deflate", None),
            ("", None),
        ] {
            let request = from_text(&format!("Accept-Encoding: {field}"));
            assert_eq!(
                preferred(&request, [Brotli, Zstd, Gzip].into_iter()),
                expected,
                "{field}"
            );
        }
    }
}
