//! Getting one request to a server that answers it: which is tried next, and when that is safe.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pingora::upstreams::peer::{HttpPeer, Peer};
use rlcache_core::policy::Key;

use super::cap::Slot;
use super::connection::{self, Lease, Link, Owner};
use super::endpoint::server_id;
use super::failure::{Label, Stage, report_busy};
use super::{Duplex, Exchange, Failure, Party, Payload, Pool, Request, Ring, http2};
use crate::http::head::ServerId;
use crate::metrics::METRICS;

/// For another node, in a cluster whose routes all answer by themselves.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a request that an HTTP/2 server refuses unread may try an open connection again. One GOAWAY refuses dozens,
/// which must not each open their own. After that it does, since a server takes a connection's first request.
const POOLED_RESENDS: usize = 3;

#[derive(Clone, Copy)]
pub enum Servers<'a> {
    Origin(&'a Pool),
    /// The other nodes, beginning with the one that owns this key.
    Owner(&'a Ring, Key),
}

/// Those that replace the servers' own.
#[derive(Clone, Copy, Default)]
pub struct Timeouts {
    pub connect: Option<Duration>,
    pub read: Option<Duration>,
}

pub struct Attempts<'a> {
    servers: Servers<'a>,
    timeouts: Timeouts,
    owner: Option<Owner>,
    preferred: Option<ServerId>,
    /// Those that have failed, and those that the caller will not have.
    excluded: Vec<ServerId>,
    failures: usize,
    last_failure: Failure,
    /// Those that took the request and never answered.
    hung: Vec<Arc<HttpPeer>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Age {
    Any,
    New,
}

/// A connection on which a request head has been sent.
struct Sent {
    link: Link,
    lease: Lease,
    reused: bool,
}

impl<'a> Attempts<'a> {
    /// With an `owner`, the connection is never shared again.
    pub fn new(servers: Servers<'a>, timeouts: Timeouts, owner: Option<Owner>) -> Self {
        Self {
            servers,
            timeouts,
            owner,
            preferred: None,
            excluded: Vec::new(),
            failures: 0,
            last_failure: Failure::Connect,
            hung: Vec::new(),
        }
    }

    pub fn preferring(self, preferred: Option<ServerId>) -> Self {
        Self { preferred, ..self }
    }

    pub fn excluding(self, excluded: &[ServerId]) -> Self {
        Self {
            excluded: excluded.to_vec(),
            ..self
        }
    }

    fn party(&self) -> Party {
        match self.servers {
            Servers::Origin(_) => Party::Origin,
            Servers::Owner(..) => Party::Owner,
        }
    }

    fn has_http2(&self) -> bool {
        matches!(self.servers, Servers::Origin(pool) if pool.settings.http2)
    }

    fn next_peer(&self) -> Option<Arc<HttpPeer>> {
        match self.servers {
            Servers::Owner(ring, key) => ring.owner(key, &self.excluded),
            Servers::Origin(pool) => pool.pick(self.preferred, &self.excluded, self.failures),
        }
    }

    fn give_up_on(&mut self, peer: &HttpPeer, failure: Failure) {
        if let Servers::Owner(ring, _) = self.servers {
            ring.failed(peer);
        }
        self.excluded.push(server_id(peer));
        self.failures += 1;
        self.last_failure = self.party().count(failure);
    }

    /// Waits for the right to a connection, if the origin has a cap.
    async fn slot(&self) -> Result<Option<Slot>, Failure> {
        let Servers::Origin(pool @ Pool { cap: Some(cap), .. }) = self.servers else {
            return Ok(None);
        };
        let patience = self.timeouts.read.unwrap_or(pool.settings.read_timeout);
        let slot = Box::pin(cap.slot(patience)).await;
        slot.map(Some)
            .ok_or_else(|| report_busy(&pool.name, cap.most, patience))
    }

    fn lease(&self, peer: Arc<HttpPeer>, slot: Option<Slot>, request: &Request) -> Lease {
        let label = Label {
            origin: match self.servers {
                Servers::Origin(pool) => Some(pool.name.clone()),
                Servers::Owner(..) => None,
            },
            timeout: self
                .timeouts
                .read
                .or(peer.options.read_timeout)
                .unwrap_or(DEFAULT_TIMEOUT),
            request: request.summary(),
            peer,
        };
        Lease {
            label,
            slot,
            owner: self.owner.clone(),
            is_reusable: !(self.has_http2() && request.payload == Payload::Upgrade),
        }
    }

    /// A connection to the first server that can be reached, and whether it has been used before.
    async fn connect(
        &mut self,
        age: Age,
        slot: Option<&Slot>,
        payload: Payload,
    ) -> Result<(Link, Arc<HttpPeer>, bool), Failure> {
        if let Some((stream, peer)) = self
            .owner
            .as_ref()
            .filter(|_| age == Age::Any)
            .and_then(Owner::take)
        {
            return Ok((Link::Http1(stream), peer, true));
        }
        // An upgrade and a sign-in each take a connection for themselves.
        let wants_http2 = self.has_http2() && payload != Payload::Upgrade && self.owner.is_none();
        loop {
            let peer = self.next_peer().ok_or(self.last_failure)?;
            if age == Age::Any {
                if wants_http2 && let Some(link) = http2::pooled(&peer) {
                    return Ok((link, peer, true));
                }
                if (!wants_http2 || peer.tls())
                    && let Some(stream) = connection::pooled(&peer, slot)
                {
                    return Ok((Link::Http1(stream), peer, true));
                }
            }
            slot.inspect(|slot| slot.make_room());
            let opened = match wants_http2 {
                true => Box::pin(http2::open(&peer, self.timeouts.connect)).await,
                false => connection::open(&peer, self.timeouts.connect)
                    .await
                    .map(Link::Http1),
            };
            let error = match opened {
                Ok(link) => return Ok((link, peer, false)),
                Err(error) => error,
            };
            if let Servers::Origin(pool) = self.servers {
                pool.unreachable(&peer, &error.to_string());
            }
            let failure = match error.etype() {
                pingora::ConnectTimedout | pingora::TLSHandshakeTimedout => Failure::Timeout,
                _ => Failure::Connect,
            };
            self.give_up_on(&peer, failure);
        }
    }

    /// Sends the head to the first server that takes it. Nothing has been acted on until then, so this
    /// is safe for any method.
    async fn send(&mut self, request: &Request<'_>, mut age: Age) -> Result<Sent, Failure> {
        loop {
            let slot = self.slot().await?;
            let (mut link, peer, reused) =
                self.connect(age, slot.as_ref(), request.payload).await?;
            let lease = self.lease(peer, slot, request);
            let sent = match &mut link {
                Link::Http1(stream) => {
                    connection::write(stream, &request.to_http1(), lease.label.timeout).await
                }
                Link::Http2(stream) => stream.send_head(request).map_err(|_| Failure::Malformed)?,
            };
            match sent {
                Ok(()) => {
                    METRICS
                        .origin_requests
                        .inc_by((self.party() == Party::Origin).into());
                    return Ok(Sent {
                        link,
                        lease,
                        reused,
                    });
                }
                Err(_) if reused => age = Age::New,
                Err(error) => self.give_up_waiting(lease, Failure::of(&error)),
            }
        }
    }

    /// Sends the head of a request that has a body.
    pub async fn duplex(&mut self, request: &Request<'_>) -> Result<Duplex, Failure> {
        let Sent { link, lease, .. } = self.send(request, Age::Any).await?;
        if let Servers::Origin(pool) = self.servers {
            pool.answered(&lease.label.peer);
        }
        Ok(Duplex::upload(link, lease, request, self.party()))
    }

    /// Sends a request that has no body, and reads the first response head.
    ///
    /// A safe request goes to the next server whatever went wrong. One that is only idempotent goes on
    /// if the server closed without a word.
    pub async fn exchange(&mut self, request: &Request<'_>) -> Result<Box<Exchange>, Failure> {
        let (method, party) = (request.method, self.party());
        let (mut age, mut refusals) = (Age::Any, 0);
        loop {
            let started = Instant::now();
            let Sent {
                link,
                lease,
                reused,
            } = self.send(request, age).await?;
            let mut incoming = link.into_inbound(lease.label.timeout);
            let response = match self.servers {
                Servers::Origin(_) => incoming.response(method).await,
                Servers::Owner(ring, _) => tokio::select! {
                    biased;
                    response = incoming.response(method) => response,
                    () = Box::pin(ring.until_hung(&lease.label.peer)) => Err(std::io::ErrorKind::TimedOut.into()),
                },
            };
            let failure = match response {
                Ok(response) if response.status == 101 && request.payload != Payload::Upgrade => {
                    Failure::Malformed
                }
                // The server's farewell to an idle connection has crossed the request (RFC 9110 §15.5.9).
                Ok(response) if response.status == 408 && reused && method.is_idempotent() => {
                    age = Age::New;
                    continue;
                }
                Ok(response) => {
                    party.count_latency(started);
                    return Ok(
                        self.answered(Exchange::new(response, incoming, lease, request, party))
                    );
                }
                Err(error) if age == Age::Any && http2::is_unprocessed(&error) => {
                    refusals += 1;
                    if refusals > POOLED_RESENDS {
                        age = Age::New;
                    }
                    continue;
                }
                Err(error) => Failure::of(&error),
            };
            let is_silent = failure == Failure::Closed && incoming.is_drained();
            if !(method.is_safe() || method.is_idempotent() && (is_silent || party == Party::Owner))
            {
                return Err(party.count(lease.label.report(failure, Stage::Head)));
            }
            // A server may close an idle connection at any moment, and is none the worse for it.
            if reused && is_silent {
                age = Age::New;
                continue;
            }
            age = Age::Any;
            self.give_up_waiting(lease, failure);
        }
    }

    /// Goes on from an interim response to the next head, which for a safe request may be another server's.
    pub async fn advance(
        &mut self,
        mut interim: Box<Exchange>,
        request: &Request<'_>,
    ) -> Result<Box<Exchange>, Failure> {
        match interim.advance().await {
            Ok(()) => return Ok(self.answered(interim)),
            Err(failure) if request.method.is_safe() => {
                self.give_up_waiting(interim.lease, failure)
            }
            Err(failure) => {
                return Err(self
                    .party()
                    .count(interim.lease.label.report(failure, Stage::Head)));
            }
        }
        self.exchange(request).await
    }

    /// [`exchange`](Self::exchange), skipping any interim responses.
    pub async fn final_response(mut self, request: &Request<'_>) -> Result<Box<Exchange>, Failure> {
        let mut exchange = self.exchange(request).await?;
        while exchange.is_interim() {
            exchange = Box::pin(self.advance(exchange, request)).await?;
        }
        Ok(exchange)
    }

    fn give_up_waiting(&mut self, lease: Lease, failure: Failure) {
        self.give_up_on(&lease.label.peer, lease.label.report(failure, Stage::Head));
        self.hung
            .extend((failure == Failure::Timeout).then_some(lease.label.peer));
    }

    /// Only another server's answer shows that a hang was the server's fault and not the URL's.
    fn answered(&self, exchange: Box<Exchange>) -> Box<Exchange> {
        if let (Servers::Origin(pool), false) = (self.servers, exchange.is_interim()) {
            pool.answered(&exchange.lease.label.peer);
            self.hung.iter().for_each(|peer| pool.hung(peer));
        }
        exchange
    }
}
