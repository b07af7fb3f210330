//! The cache key (RFC 9111 §2): what a request asks for, before `Vary` has had its say.

use std::borrow::Cow;

use rlcache_core::policy::Key;

use super::spelling::canonical_url;
use super::vary::Selection;

#[derive(Clone, Debug, PartialEq)]
pub struct CacheKey {
    /// The host, path and query as the client spelled them, after the route's key rules.
    pub text: Box<str>,
    /// The hash of `text`.
    pub url: Key,
    /// The hash that all spellings of the URL share, under which their objects are found and purged.
    pub group: Key,
    /// An origin may answer `http` and `https` differently, typically with a redirect.
    pub secure: bool,
    /// The forwarding fields, and the fields and cookies that the route adds to the key.
    pub extra: Box<[u8]>,
}

/// Whether a key says all that the request's URL does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyFit {
    Exact,
    /// A route has dropped or reordered parameters, which the origin sees all the same.
    Altered,
}

impl CacheKey {
    #[inline]
    pub fn new(text: Box<str>, secure: bool, extra: Box<[u8]>) -> Self {
        let url = Key::of(text.as_bytes());
        let group = match canonical_url(text.as_bytes()) {
            Cow::Borrowed(_) => url,
            Cow::Owned(canonical) => Key::of(&canonical),
        };
        Self {
            text,
            url,
            group,
            secure,
            extra,
        }
    }

    /// The hash of one variant. In the common case it is the URL's, as it is in another cache's log.
    pub fn variant(&self, selection: &Selection) -> Key {
        if !self.secure && self.extra.is_empty() && selection.is_empty() {
            return self.url;
        }
        let flags = [
            u8::from(self.secure),
            selection.codings.map_or(u8::MAX, |codings| codings.0),
        ];
        let text = self.text.as_bytes();
        Key::of(&[text, b"\0", &self.extra, b"\0", &selection.fields, &flags].concat())
    }

    /// The hash of a response that does not vary.
    pub fn plain(&self) -> Key {
        self.variant(&Selection::default())
    }
}
