//! The servers of one origin, taken in turn.

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use http::HeaderValue;
use openssl::x509::X509;
use pingora::upstreams::peer::{HttpPeer, Peer};
use serde_json::json;
use xxhash_rust::xxh3::Xxh3;

use super::cap::Cap;
use super::endpoint::{Endpoint, REST};
use super::{http2, ip_certificate};
use crate::config::{Origin, Server, without_port};
use crate::http::head::ServerId;
use crate::pem;

/// Below the 60 to 75 seconds after which most servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(55);
/// Longer than after a refusal, since each try of a hung server costs a client the whole timeout.
const HUNG_REST: Duration = Duration::from_secs(10);

/// An address, and the configured server whose name gave it.
#[derive(Clone)]
pub(super) struct Member {
    pub server: Server,
    is_backup: bool,
    pub endpoint: Arc<Endpoint>,
}

pub struct Pool {
    pub(super) name: Arc<str>,
    pub(super) cap: Option<Arc<Cap>>,
    pub(super) settings: Origin,
    pub(super) members: ArcSwap<Vec<Member>>,
    /// Whether the first server has a real name.
    is_named: bool,
    authorities: Option<Arc<Box<[X509]>>>,
    /// Keeps connections verified against one `ca_file` from serving another.
    trust_id: u64,
    turn: AtomicUsize,
}

impl Pool {
    pub(super) fn new(name: &str, origin: &Origin, before: Option<&Self>) -> Result<Self> {
        let cap = before.and_then(|before| before.cap.clone());
        let authorities = origin
            .ca_file
            .as_deref()
            .map(pem::certificates)
            .transpose()?;
        let mut trust = Xxh3::new();
        for certificate in authorities.iter().flatten() {
            trust.update(&certificate.to_der()?);
        }
        let named = origin
            .servers
            .first()
            .filter(|server| !is_nameless(&server.host));
        let pool = Self {
            name: name.into(),
            cap: origin.max_connections.map(|most| {
                cap.filter(|cap| cap.most == most.get())
                    .unwrap_or_else(|| Cap::new(most.get()))
            }),
            settings: origin.clone(),
            members: ArcSwap::default(),
            is_named: named.is_some(),
            authorities: authorities.map(|list| Arc::new(list.into())),
            trust_id: trust.digest(),
            turn: AtomicUsize::new(0),
        };
        if let Some(before) = before {
            let members = before.members.load();
            let stays = |member: &&Member| origin.all_servers().any(|it| *it == member.server);
            let staying = members.iter().filter(stays);
            let heirs = staying.filter_map(|member| pool.heir_of(member));
            pool.members.store(Arc::new(heirs.collect()));
        }
        for failure in pool.resolve() {
            log::warn!("{failure}");
        }
        Ok(pool)
    }

    /// The same address and health, under this pool's settings.
    fn heir_of(&self, old: &Member) -> Option<Member> {
        let peer = match old.endpoint.peer.address().as_inet() {
            Some(&address) => HttpPeer::new(address, old.server.tls, String::new()),
            None => peers_of(&old.server).ok()?.pop()?,
        };
        let heir = self.member(&old.server, peer);
        // Without checks, nothing would ever bring it back.
        if self.settings.health_path.is_some() {
            heir.endpoint.record_check(old.endpoint.passes_checks());
        }
        heir.endpoint.inherit_failure(&old.endpoint);
        Some(heir)
    }

    /// The server for a request that has met this many `failures`: the `preferred` one if it is up, or else the next
    /// that is, with backups last. If none is up, one that is down: trying it can do no worse than failing at once.
    pub(super) fn pick(
        &self,
        preferred: Option<ServerId>,
        excluded: &[ServerId],
        failures: usize,
    ) -> Option<Arc<HttpPeer>> {
        // However many servers have failed, a backup gets one try.
        let (retries, members) = (self.settings.retries, self.members.load());
        let may_try = |member: &Member| {
            failures <= retries || member.is_backup && retries > 0 && failures == retries + 1
        };
        let mut allowed = members
            .iter()
            .filter(|member| may_try(member) && !excluded.contains(&member.endpoint.id));
        let up = allowed.clone().filter(|member| member.endpoint.is_up());
        let needs_backup = up.clone().all(|member| member.is_backup);
        let mut up = up.filter(|member| member.is_backup == needs_backup);
        let preferred = preferred.and_then(|id| up.clone().find(|member| member.endpoint.id == id));
        let chosen = preferred.or_else(|| match up.clone().count() {
            0 => allowed.next(),
            1 => up.next(),
            count => up.nth(self.turn.fetch_add(1, Relaxed) % count),
        });
        chosen.map(|member| member.endpoint.peer.clone())
    }

    /// Whether it has a server beside these.
    pub fn has_other_than(&self, servers: &[ServerId]) -> bool {
        let members = self.members.load();
        members
            .iter()
            .any(|member| !servers.contains(&member.endpoint.id))
    }

    pub(super) fn unreachable(&self, peer: &HttpPeer, why: &str) {
        self.rest(
            peer,
            REST,
            format_args!("cannot connect to {}: {}", peer.address(), why.trim()),
        );
    }

    pub(super) fn answered(&self, peer: &HttpPeer) {
        let members = self.members.load();
        members
            .iter()
            .filter(|member| member.endpoint.is(peer))
            .for_each(|member| member.endpoint.answered());
    }

    pub(super) fn hung(&self, peer: &HttpPeer) {
        self.rest(
            peer,
            HUNG_REST,
            format_args!("{} did not answer within read_timeout", peer.address()),
        );
    }

    /// Has others preferred to `peer` for a while.
    fn rest(&self, peer: &HttpPeer, time: Duration, cause: fmt::Arguments) {
        let members = self.members.load();
        for member in members.iter().filter(|member| member.endpoint.is(peer)) {
            member
                .endpoint
                .rest(time, format_args!("origin `{}`: {cause}", self.name));
        }
    }

    pub fn healthy(&self) -> bool {
        self.members
            .load()
            .iter()
            .any(|member| member.endpoint.is_up())
    }

    /// The `Host` to send in place of the client's, if any. A client that reached the proxy as
    /// `localhost` or by address named no site, so a named origin is asked for its own.
    pub fn host(&self, client_host: &str) -> Option<&[u8]> {
        let first = self.settings.servers.first()?;
        let needs_own =
            client_host.is_empty() || self.is_named && is_nameless(without_port(client_host));
        let configured = self.settings.host.as_ref().map(HeaderValue::as_bytes);
        configured.or(needs_own.then_some(first.authority.as_bytes()))
    }

    pub(super) fn status(&self) -> serde_json::Value {
        let describe = |Member {
                            server,
                            endpoint,
                            is_backup,
                        }: &Member| json!({"server": server.to_string(), "address": endpoint.peer.address().to_string(), "up": endpoint.is_known_up(), "backup": is_backup});
        self.members.load().iter().map(describe).collect()
    }

    /// Looks up every server, and returns the failures. An address that stays keeps its health,
    /// and a name that fails keeps its last addresses.
    pub(super) fn resolve(&self) -> Vec<String> {
        let before = self.members.load_full();
        let (mut members, mut failures) = (Vec::new(), Vec::new());
        for server in self.settings.all_servers() {
            let known = before.iter().filter(|member| member.server == *server);
            match peers_of(server) {
                Ok(peers) => members.extend(peers.into_iter().map(|peer| {
                    let same = known.clone().find(|member| member.endpoint.is(&peer));
                    same.cloned().unwrap_or_else(|| self.member(server, peer))
                })),
                Err(error) => {
                    failures.push(format!(
                        "origin `{}`: cannot resolve {server}: {error}",
                        self.name
                    ));
                    members.extend(known.cloned());
                }
            }
        }
        self.members.store(Arc::new(members));
        failures
    }

    fn member(&self, server: &Server, mut peer: HttpPeer) -> Member {
        let settings = &self.settings;
        let host = settings.host.as_ref().and_then(|host| host.to_str().ok());
        let name = host
            .map_or(server.host.as_str(), without_port)
            .trim_matches(['[', ']']);
        if server.tls {
            peer.sni = name.to_owned();
        }
        peer.group_key = self.trust_id;
        let options = &mut peer.options;
        options.total_connection_timeout = Some(settings.connect_timeout);
        options.read_timeout = Some(settings.read_timeout);
        options.write_timeout = Some(settings.read_timeout);
        options.idle_timeout = Some(IDLE_TIMEOUT);
        options.verify_cert = settings.verify;
        options.verify_hostname = settings.verify;
        if settings.http2 {
            http2::configure(options);
        }
        options.ca = self.authorities.clone();
        if let (true, Ok(address)) = (server.tls && settings.verify, name.parse()) {
            ip_certificate::require(address, options);
        }
        Member {
            server: server.clone(),
            is_backup: settings.backup_servers.contains(server),
            endpoint: Arc::new(Endpoint::new(peer)),
        }
    }
}

/// One for each of its addresses.
fn peers_of(server: &Server) -> Result<Vec<HttpPeer>> {
    if let Some(path) = &server.socket {
        return Ok(vec![HttpPeer::new_uds(
            &path.to_string_lossy(),
            false,
            String::new(),
        )?]);
    }
    let addresses = (server.host.as_str(), server.port).to_socket_addrs()?;
    Ok(addresses
        .map(|address| HttpPeer::new(address, server.tls, String::new()))
        .collect())
}

fn is_nameless(host: &str) -> bool {
    host.is_empty()
        || host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
