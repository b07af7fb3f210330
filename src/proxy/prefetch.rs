//! A request that no client has made.

use std::net::Ipv4Addr;
use std::sync::Arc;

use ::http::{Method, Version};

use super::fill::Fetch;
use super::session::Session;
use super::{Connection, Proxy};
use crate::http::fields::push;
use crate::http::vary::{Codings, Selection};
use crate::http::{CacheKey, Fields, Request, Url};
use crate::rules::Course;
use crate::rules::forwarding::Hop;

/// What became of a prefetch.
#[derive(Clone, Copy, PartialEq)]
pub enum Prefetched {
    /// The object was cached or on its way, or the rules keep it from the cache. That says nothing of the origin.
    NotSent,
    /// The origin sent a whole 200 that may be stored.
    Storable,
    Failed,
}

impl Proxy {
    /// Fetches an object on no client's behalf, unless it is in memory or on its way. The request has
    /// no cookies and no credentials. It returns when the fill has ended.
    pub async fn prefetch(
        self: Arc<Self>,
        cache_key: CacheKey,
        codings: Option<Codings>,
    ) -> Prefetched {
        let Some((url, _)) = Url::parse(&cache_key.text) else {
            return Prefetched::NotSent;
        };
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
            address: Ipv4Addr::LOCALHOST.into(),
            secure: cache_key.secure,
        };
        let session = Session::new(&Connection::new(&self, hop), request, Course::ByRules);
        if session.fault().is_some()
            || session.answer().is_some()
            || session.bypasses()
            || *session.cache_key() != cache_key
        {
            return Prefetched::NotSent;
        }
        let key = cache_key.variant(&Selection {
            codings,
            ..Selection::default()
        });
        let Some(fetch) =
            Fetch::prefetch(&session).lock_if_free(key, || session.find().object().is_none())
        else {
            return Prefetched::NotSent;
        };
        match fetch.complete().await {
            Some(head) if head.status == 200 => Prefetched::Storable,
            _ => Prefetched::Failed,
        }
    }
}
