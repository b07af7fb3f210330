//! One request, together with its connection and what the operator's rules make of it.

use std::sync::{Arc, OnceLock};

use super::Proxy;
use super::connection::{Connection, client_id};
use crate::acme::CHALLENGE_PATH;
use crate::config::{Acme, Config, Page, Route};
use crate::http::credentials::Identity;
use crate::http::directives::Directives;
use crate::http::fetch::SliceRule;
use crate::http::fields::among;
use crate::http::{CacheKey, CacheRequest, Fields, Request, credentials};
use crate::rules::forwarding::{self, Hop, Sender};
use crate::rules::variables::Variables;
use crate::rules::{Course, Routed};
use crate::store::{Found, Store};
use crate::upstream::{Attempts, Failure, Owner, Pool, Servers, Timeouts, waits_of};
use crate::wire::Malformed;

#[derive(Clone)]
pub struct Session {
    pub connection: Arc<Connection>,
    pub request: Request,
    pub routed: Routed,
    /// The client, as the policy knows it.
    pub client: u32,
    /// Present if the client signs in its origin connection, or has done so.
    signed_in: Option<Box<Owner>>,
    identity: OnceLock<Identity>,
}

impl Session {
    #[inline]
    pub fn new(connection: &Arc<Connection>, mut request: Request, course: Course) -> Self {
        let rules = &connection.site.rules;
        drop_nominated(&mut request.fields, &rules.config, connection.hop);
        let mut routed = rules.apply(&request, connection.hop, course);
        let address = routed.client.address;
        let origin = routed
            .route
            .map(|index| &rules.config.routes[index].origin)
            .filter(|origin| {
                credentials::sign_in_connection(
                    routed.forwarded.as_ref().unwrap_or(&request.fields),
                ) || connection.signed_in.has(address, origin)
            });
        if origin.is_some() {
            routed = rules.apply(&request, connection.hop, Course::Passes);
        }
        let owner = |origin: &String| Owner {
            connections: connection.signed_in.clone(),
            client: address,
            origin: origin.clone(),
        };
        Self {
            connection: connection.clone(),
            client: if routed.sender == Sender::Client {
                connection.client
            } else {
                client_id(&address.to_string())
            },
            signed_in: origin.map(owner).map(Box::new),
            identity: OnceLock::new(),
            request,
            routed,
        }
    }

    /// Why the request cannot be served, if it cannot.
    #[inline]
    pub fn fault(&self) -> Option<Malformed> {
        let (fields, pseudonym) = (&self.request.fields, self.proxy().pseudonym.as_bytes());
        let has_passed =
            |name| fields.has(name) && fields.list(name).any(|hop| hop.ends_with(pseudonym));
        if self.routed.route.is_none() {
            Some(Malformed(404, "no-route"))
        } else if has_passed("via") || has_passed("cdn-loop") {
            Some(Malformed(508, "loop"))
        } else if fields.list("range").count() > self.config().limits.ranges {
            Some(Malformed(416, "too-many-ranges"))
        } else {
            None
        }
    }

    /// The token that it asks for, if it may be a certificate authority's. Any other goes by the routes, since the
    /// origin may order certificates of its own.
    #[inline]
    pub fn challenge(&self) -> Option<(&Acme, &str)> {
        let settings = self.config().acme()?;
        let token = self.request.url.target().strip_prefix(CHALLENGE_PATH)?;
        (self.request.method == ::http::Method::GET).then_some((settings, token))
    }

    /// On a signed-in connection, every response is personal, though the request may not show it.
    #[inline]
    pub fn bypasses(&self) -> bool {
        self.routed.bypass.is_some() || self.is_signed_in() || self.store().is_suspended()
    }

    #[inline]
    pub fn is_signed_in(&self) -> bool {
        self.signed_in.is_some()
    }

    #[inline]
    pub fn cache_request(&self) -> CacheRequest<'_> {
        let directives = Directives::of_request(&self.request.fields);
        CacheRequest {
            client: &self.request,
            forwarded: self.forwarded(),
            selecting: self.selecting(),
            cache_key: self.cache_key(),
            key_fit: self.routed.key_fit,
            identity: &self.identity,
            directives: if self.route().ignore_reloads {
                directives.without_reload()
            } else {
                directives
            },
        }
    }

    /// The client's fields that reach the origin.
    #[inline]
    pub fn forwarded(&self) -> &Fields {
        self.routed
            .forwarded
            .as_ref()
            .unwrap_or(&self.request.fields)
    }

    /// Those of them that select a variant.
    #[inline]
    pub fn selecting(&self) -> &Fields {
        self.routed.selecting.as_ref().unwrap_or(self.forwarded())
    }

    pub fn variables(&self) -> Variables<'_> {
        self.routed.variables(self.route(), &self.request)
    }

    /// The operator's page for an error with this status, if there is one.
    pub fn error_page(&self, status: u16) -> Option<&Page> {
        let own = self
            .routed
            .route
            .and_then(|_| self.route().error_pages.page(status));
        own.or_else(|| self.config().error_pages.page(status))
    }

    #[inline]
    pub fn cache_key(&self) -> &CacheKey {
        &self.routed.cache_key
    }

    /// What memory has for it.
    #[inline]
    pub fn find(&self) -> Found {
        self.store().find(self.cache_key(), self.selecting())
    }

    /// A request without a route is refused for its [`fault`](Self::fault) before anything asks.
    #[inline]
    pub fn route(&self) -> &Route {
        &self.config().routes[self.routed.route.unwrap_or_default()]
    }

    #[inline]
    pub fn proxy(&self) -> &Proxy {
        &self.connection.proxy
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.connection.site.rules.config
    }

    #[inline]
    pub fn store(&self) -> &Arc<Store> {
        &self.proxy().store
    }

    /// A model may have a size of its own for slices.
    pub fn slice_rule(&self) -> SliceRule {
        let rules = &self.config().cache;
        match self.store().chunk_size() {
            Some(size) => SliceRule {
                size,
                above: 2 * size,
            },
            None => SliceRule {
                size: rules.slice_size,
                above: rules.slice_above,
            },
        }
    }

    pub fn pool(&self) -> Result<&Pool, Failure> {
        let pool = self.connection.site.origins.pool(&self.route().origin);
        pool.map(|pool| &**pool).ok_or(Failure::Connect)
    }

    pub fn origin(&self) -> Result<Attempts<'_>, Failure> {
        self.attempts_at(&self.route().origin)
    }

    /// For the route's origin, or one that it has redirected to.
    pub fn attempts_at(&self, origin: &str) -> Result<Attempts<'_>, Failure> {
        let (pool, route) = (self.connection.site.origins.pool(origin), self.route());
        Ok(Attempts::new(
            Servers::Origin(pool.ok_or(Failure::Connect)?),
            Timeouts {
                connect: route.connect_timeout,
                read: route.read_timeout,
            },
            self.signed_in
                .as_deref()
                .filter(|owner| owner.origin == origin)
                .cloned(),
        ))
    }

    /// The other nodes, if one of them may own the URL. The connections between nodes are shared, so a
    /// signed-in client's requests stay here.
    #[inline]
    pub fn owner(&self) -> Option<Attempts<'_>> {
        let ring = self.connection.site.ring.as_ref()?;
        let may_relay = self.routed.sender != Sender::Peer && self.signed_in.is_none();
        // The owner may wait as long as the route lets it.
        let (route, origin) = (
            self.route(),
            self.config().origins.get(&self.route().origin)?,
        );
        let wait = route.connect_timeout.unwrap_or(origin.connect_timeout)
            + route.read_timeout.unwrap_or(origin.read_timeout);
        let read = route
            .read_timeout
            .or(route.connect_timeout)
            .map(|_| wait.saturating_mul(waits_of(origin)));
        let servers = Servers::Owner(ring, self.cache_key().group);
        may_relay.then(|| {
            Attempts::new(
                servers,
                Timeouts {
                    connect: None,
                    read,
                },
                None,
            )
        })
    }
}

/// A field that `Connection` names never reaches the origin, so it must not select a variant either.
///
/// Load balancers pass their clients' `Connection` on, and a client must not remove what they say about it. So from
/// a trusted proxy the names are dropped, and the fields stay.
#[inline]
fn drop_nominated(fields: &mut Fields, config: &Config, hop: Hop) {
    const OPTIONS: [&str; 4] = ["close", "keep-alive", "te", "upgrade"];
    let nominated = || {
        fields
            .list("connection")
            .filter(|name| !among(name, &OPTIONS))
    };
    if nominated().next().is_none() {
        return;
    }
    *fields = if forwarding::is_trusted(config, hop.address) {
        let options = fields
            .list("connection")
            .filter(|name| among(name, &OPTIONS));
        fields
            .iter()
            .filter(|(name, _)| !among(name, &["connection", "http2-settings"]))
            .chain(options.map(|option| (&b"Connection"[..], option)))
            .collect()
    } else {
        let nominated: Vec<_> = nominated().collect();
        fields
            .iter()
            .filter(|(name, _)| !among(name, &nominated))
            .collect()
    };
}
