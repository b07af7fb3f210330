//! A request that no client has made.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ::http::{Method, Version};

use super::fill::{Fetch, Fetched};
use super::session::Session;
use super::{Connection, Proxy};
use crate::http::fields::push;
use crate::http::vary::{Codings, Selection};
use crate::http::{CacheKey, Fields, Request, Url};
use crate::rules::Course;
use crate::rules::forwarding::Hop;

/// The client that routes and the origin are told of. An origin may trust loopback, and with no
/// `X-Forwarded-For` at all it would take the proxy for the client.
const NO_CLIENT: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

/// What became of a prefetch that was sent.
pub struct Prefetched {
    /// Whether the origin sent a whole 200 that may be stored.
    pub is_storable: bool,
    pub bytes: u64,
}

impl Proxy {
    /// Fetches an object of up to `most` bytes on no client's behalf, without cookies or credentials.
    /// `None` if it is in memory or on its way, or the rules keep it from the cache.
    pub async fn prefetch(
        self: Arc<Self>,
        cache_key: CacheKey,
        codings: Option<Codings>,
        most: u64,
    ) -> Option<Prefetched> {
        let (url, _) = Url::parse(&cache_key.text)?;
        let mut lines = Vec::new();
        push(&mut lines, "Sec-Purpose", "prefetch");
        if let Some(field) = codings.and_then(Codings::field) {
            push(&mut lines, "Accept-Encoding", field);
        }
        let request = Request {
            method: Method::GET,
            url,
            version: Version::HTTP_11,
            fields: Fields::new(lines.into()),
        };
        let hop = Hop {
            address: NO_CLIENT.into(),
            secure: cache_key.secure,
        };
        let session = Session::new(&Connection::new(&self, hop), request, Course::ByRules);
        if session.fault().is_some()
            || session.answer().is_some()
            || session.bypasses()
            || *session.cache_key() != cache_key
        {
            return None;
        }
        let key = cache_key.variant(&Selection {
            codings,
            ..Selection::default()
        });
        let fetch =
            Fetch::prefetch(&session).lock_if_free(key, || session.find().object().is_none())?;
        let Fetched { kept, bytes } = fetch.run_within(most).await;
        Some(Prefetched {
            is_storable: kept.is_some_and(|head| head.status == 200),
            bytes,
        })
    }
}
