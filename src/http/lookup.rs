//! What is done with a request: whether the cache is consulted at all, and what follows from what it has.

use ::http::Method;
use rlcache_core::policy::Time;

use super::credentials::Signing;
use super::fetch::Ask;
use super::reuse::{Reuse, Stored};
use super::status::Forward;
use super::{CacheRequest, Request, conditional};

/// Frameworks run a GET with one of these as the method that it names.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

/// What is remembered of the last response to requests like this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precedent {
    None,
    /// It could not be stored. Varnish calls this hit-for-miss.
    Unstorable,
}

/// Whether a request takes the cache lock, and so shares a fill with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    Collapse,
    Alone,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Hit,
    /// Serve the stale response, and ask this in the background.
    HitAndRefresh(Ask),
    Fetch(Ask, Locking),
    /// Nothing of the answer could be stored.
    Pass,
    /// `only-if-cached`.
    Unavailable,
}

pub fn overrides_method(name: &[u8]) -> bool {
    METHOD_OVERRIDES
        .iter()
        .any(|known| super::spelling::same_field(name, known.as_bytes()))
}

/// An `OPTIONS *` that must not be forwarded (RFC 9110 §7.6.2). Nodes probe one another with it.
pub fn is_for_this_proxy(request: &Request) -> bool {
    request.method == Method::OPTIONS
        && request.url.target() == "*"
        && request.fields.get("max-forwards") == Some(b"0")
}

/// Why a request goes past the cache whatever is stored, if it does.
#[inline]
pub fn reason_to_pass(request: &Request) -> Option<Forward> {
    if request.method != Method::GET && request.method != Method::HEAD {
        Some(Forward::Method)
    } else if memchr::memchr(b'#', request.url.target().as_bytes()).is_some() {
        // No valid target has one. Some origins stop reading there, and others do not.
        Some(Forward::Bypass)
    } else {
        conditional::is_for_origin(&request.fields).then_some(Forward::Request)
    }
}

/// For a GET or HEAD. Ranges are widened to slices of `slice_size`.
pub fn decide(
    request: &CacheRequest,
    stored: Option<Stored>,
    precedent: Precedent,
    slice_size: u64,
    now: Time,
) -> Action {
    let (asked, signing) = (&request.directives, request.signing());
    // The signature may cover `Host` as it is written, and the key has it otherwise.
    if signing == Signing::Signed
        && request.client.written_host().is_some()
        && !asked.only_if_cached
    {
        return Action::Pass;
    }
    let stored = match stored.map(|stored| (stored.head, stored.reuse(request, now))) {
        Some((_, Reuse::Fresh)) => return Action::Hit,
        Some((_, Reuse::Stale)) if asked.only_if_cached => return Action::Hit,
        Some((head, Reuse::Stale)) if signing != Signing::Signed => {
            return Action::HitAndRefresh(Ask::refresh(request, head));
        }
        Some((_, Reuse::Never)) | None => None,
        Some((head, _)) => Some(head),
    };
    let may_reword = match signing {
        _ if precedent == Precedent::Unstorable => false,
        Signing::Anonymous => true,
        Signing::Bearer => stored.is_some(),
        Signing::Signed => false,
    };
    let is_head = request.client.method == Method::HEAD;
    if asked.only_if_cached {
        return Action::Unavailable;
    }
    if asked.no_store || is_head && !(may_reword && stored.is_some()) {
        return Action::Pass;
    }
    let ask = if may_reword {
        Ask::reworded(request, stored, slice_size)
    } else {
        Ask::Verbatim
    };
    let is_alone = asked.no_cache || precedent == Precedent::Unstorable;
    Action::Fetch(
        ask,
        if is_alone {
            Locking::Alone
        } else {
            Locking::Collapse
        },
    )
}
