//! Fills: each is one task that brings a response from the origin, for every client that waits for it.
//! Misses, revalidations, slices and prefetches all go this way.

mod body;
mod encode;
mod intake;
mod locks;
mod object;
mod part;
mod shared;
mod slice;
mod window;

use std::sync::Arc;
use std::time::Duration;

use rlcache_core::policy::{Key, Time};

use super::session::Session;
use crate::clock::{self, Sequence};
use crate::http::credentials::Credentials;
use crate::http::fetch::Ask;
use crate::http::fields::among;
use crate::http::head::ServerId;
use crate::http::lifetime::Arrival;
use crate::http::reuse::Joined;
use crate::http::storing::{self, Assessment};
use crate::http::{CacheRequest, Fields, Head, date};
use crate::metrics::METRICS;
use crate::rules;
use crate::store::changes::Watch;
use crate::store::object::Object;
use crate::store::{Found, Provenance};
use crate::upstream::{Exchange, Failure};
pub use locks::CacheLocks;
use locks::{Acquired, LockGuard, Scope};
use shared::Fill;
pub use shared::{
    Cursor, Encoded, Event, Extent, FillBody, FillHead, Handover, MIN_LAG, RangeSupport, Read,
    Whole,
};

/// How long a fill that may never end outlives its last client. A reload or a retry comes within it.
const SHORT_GRACE: Duration = Duration::from_secs(1);
/// The same where the URL is known to give a storable response.
const LONG_GRACE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Its request is the one that the origin sees.
    Leader,
    Follower(Joined),
}

enum Goal {
    /// A response for the URL, in place of whatever the store has.
    Object(Ask, Found),
    Slice(slice::Wanted),
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Client,
    /// A client needs more of a response that it is being served.
    Slice,
    /// A client's own answer was a 304 or a part, which showed that the whole could be stored.
    Refill,
    Refresh,
    Prefetch,
}

/// A fill that has not started yet.
pub struct Fetch {
    session: Session,
    goal: Goal,
    purpose: Purpose,
    fill: Arc<Fill>,
    lock: Option<LockGuard>,
}

/// What a fill has brought.
pub struct Fetched {
    /// The response's head, if the store was offered all of its body.
    pub kept: Option<Arc<Head>>,
    /// Without those beyond its limit that a client wanted.
    pub bytes: u64,
}

/// A running fill's own state.
struct Filler<'a> {
    session: &'a Session,
    request: CacheRequest<'a>,
    purpose: Purpose,
    fill: &'a Arc<Fill>,
    watch: Arc<Watch>,
    lock: Option<LockGuard>,
}

/// A final response head, and the exchange that has its body.
struct Received {
    exchange: Box<Exchange>,
    /// End to end, with a `Date` and without `Content-Length`.
    fields: Fields,
    requested: Time,
    sequence: Sequence,
    received: Time,
}

impl Fetch {
    fn new(session: &Session, goal: Goal, purpose: Purpose) -> Self {
        let identity = session.cache_request().identity();
        let had_lifetime = matches!(&goal, Goal::Object(_, Found::Object(stale)) if stale.head.freshness.lifetime > 0);
        let is_known_storable = matches!(
            purpose,
            Purpose::Refill | Purpose::Refresh | Purpose::Prefetch
        ) || had_lifetime && identity.credentials == Credentials::None;
        let grace = if is_known_storable {
            LONG_GRACE
        } else {
            SHORT_GRACE
        };
        Self {
            fill: Fill::new(identity.hash, grace),
            session: session.clone(),
            goal,
            purpose,
            lock: None,
        }
    }

    pub fn object(session: &Session, ask: Ask, found: Found) -> Self {
        Self::new(session, Goal::Object(ask, found), Purpose::Client)
    }

    pub fn refresh(session: &Session, ask: Ask, stale: Arc<Object>) -> Self {
        Self::new(
            session,
            Goal::Object(ask, Found::Object(stale)),
            Purpose::Refresh,
        )
    }

    pub fn prefetch(session: &Session) -> Self {
        Self::whole(session, Found::Nothing, Purpose::Prefetch)
    }

    fn whole(session: &Session, found: Found, purpose: Purpose) -> Self {
        let ask = Ask::plain(&session.cache_request(), None, None);
        Self::new(session, Goal::Object(ask, found), purpose)
    }

    /// The slice of `version` that holds `offset`, from `server` if it can be.
    pub fn slice(
        session: &Session,
        version: &Arc<Head>,
        offset: u64,
        server: Option<ServerId>,
    ) -> Self {
        let wanted = slice::Wanted {
            version: version.clone(),
            offset,
            server,
        };
        Self::new(session, Goal::Slice(wanted), Purpose::Slice)
    }

    /// Joins a fill under `key`, or starts this one. `None` if the store has changed meanwhile.
    pub fn start(
        mut self,
        key: Option<Key>,
        still_missing: impl FnOnce() -> bool,
    ) -> Option<(Cursor, Role)> {
        // A slice is of a response that is known to be shared.
        let (offset, scope) = match &self.goal {
            Goal::Object(..) => (0, Scope::SameCredentials),
            Goal::Slice(wanted) => (wanted.offset, Scope::Anyone),
        };
        let locks = &self.session.proxy().locks;
        match key.map(|key| locks.acquire(key, &self.fill, scope, offset, still_missing)) {
            Some(Acquired::Joined(cursor, joined)) => {
                return Some((cursor, Role::Follower(joined)));
            }
            Some(Acquired::Overtaken) => return None,
            Some(Acquired::Lock(lock)) => self.lock = Some(lock),
            None => {}
        }
        let cursor = self.fill.cursor(offset);
        tokio::spawn(self.run());
        Some((cursor, Role::Leader))
    }

    /// `None` if any fill for `key` is under way, or the store has changed meanwhile.
    pub fn lock_if_free(self, key: Key, still_missing: impl FnOnce() -> bool) -> Option<Self> {
        let lock = self
            .session
            .proxy()
            .locks
            .try_lock(key, &self.fill, still_missing)?;
        Some(Self {
            lock: Some(lock),
            ..self
        })
    }

    pub fn start_in_background(self, key: Key, still_missing: impl FnOnce() -> bool) {
        if let Some(fetch) = self.lock_if_free(key, still_missing) {
            tokio::spawn(fetch.run());
        }
    }

    /// Runs a fill that no client has asked for. While none reads it, it is given up if it is slow, or
    /// has brought more than `most` bytes.
    pub async fn run_within(self, most: u64) -> Fetched {
        let fill = self.fill.clone();
        let overrun = async {
            tokio::time::timeout(LONG_GRACE, fill.passed(most))
                .await
                .ok();
            fill.abandon().await
        };
        tokio::select! {
            biased;
            () = self.run() => {}
            () = overrun => {}
        }
        Fetched {
            kept: fill.kept_head(),
            bytes: fill
                .reach()
                .min(if fill.was_read() { most } else { u64::MAX }),
        }
    }

    /// It is boxed because a fill may start another.
    fn run(self) -> futures::future::BoxFuture<'static, ()> {
        /// Readers must hear of the end even if the task panics.
        struct Running<'a>(&'a Fill);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                METRICS.fills.dec();
                self.0.finish(Err(Failure::Closed));
            }
        }
        let Self {
            session,
            goal,
            purpose,
            fill,
            lock,
        } = self;
        Box::pin(async move {
            METRICS.fills.inc();
            let _running = Running(&fill);
            let filler = Filler {
                session: &session,
                request: session.cache_request(),
                purpose,
                fill: &fill,
                watch: session.store().watch(session.cache_key()),
                lock,
            };
            let work = async {
                match goal {
                    Goal::Object(ask, found) => filler.fetch_object(ask, &found).await,
                    Goal::Slice(wanted) => Box::pin(filler.fetch_slice(wanted)).await,
                }
            };
            let result = tokio::select! {
                biased;
                result = work => result,
                () = fill.deserted() => Ok(()),
            };
            fill.finish(result);
        })
    }
}

impl Filler<'_> {
    fn provenance(&self) -> Provenance {
        match self.purpose {
            Purpose::Client | Purpose::Slice | Purpose::Refill => Provenance::Miss,
            Purpose::Refresh | Purpose::Prefetch => Provenance::Background,
        }
    }
}

impl Received {
    fn new(exchange: Box<Exchange>, (requested, sequence): (Time, Sequence)) -> Self {
        let (fields, received) = (&exchange.response.fields, clock::now());
        let date = (!fields.has("date")).then(|| date::format(received));
        let date = date.as_ref().map(|date| (&b"Date"[..], date.as_bytes()));
        let passed = fields
            .end_to_end()
            .filter(|(name, _)| !among(name, &["content-length"]));
        Self {
            fields: passed.chain(date).collect(),
            exchange,
            requested,
            sequence,
            received,
        }
    }

    fn status(&self) -> u16 {
        self.exchange.response.status
    }

    /// The length of the body, if the head states it.
    fn framed(&self) -> Option<u64> {
        self.exchange.response.framing.length()
    }

    /// Who may have the response that this one is, or is a part or a confirmation of.
    fn assess(
        &self,
        session: &Session,
        ask: &Ask,
        status: u16,
        fields: &Fields,
        stored: Option<&Object>,
    ) -> Assessment {
        let exchange = storing::Exchange {
            request: &session.cache_request(),
            ask,
            response: Arrival {
                status,
                fields,
                requested: self.requested,
                received: self.received,
            },
            sequence: self.sequence,
            stored: stored.map(Object::stored),
            overrides: rules::overrides(session.route(), status, fields),
        };
        let mut assessment = exchange.assess();
        assessment.head.server = Some(self.exchange.server);
        assessment
    }
}
