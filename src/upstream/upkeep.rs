//! The thread that resolves origins' names again and probes their health.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::future::join_all;
use http::{Method, StatusCode};
use pingora::upstreams::peer::Peer;
use prometheus::{IntGaugeVec, register_int_gauge_vec};
use tokio::runtime::Builder;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::{self, Link};
use super::pool::{Member, Pool};
use super::{Origins, Payload, Request, http2};
use crate::http::fields::push;

/// How soon a pool with no address at all asks DNS again.
const EMPTY_POOL_RETRY: Duration = Duration::from_secs(1);
const LEAST_PROBE_TIMEOUT: Duration = Duration::from_secs(1);

static SERVERS_UP: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let help = "Addresses of an origin that are thought to be up.";
    register_int_gauge_vec!("rlcache_origin_servers_up", help, &["origin"]).expect("a unique name")
});

/// It serves only the newest origins, however long a connection keeps those from before a reload.
pub struct Upkeep(watch::Sender<Vec<Arc<Pool>>>);

impl Upkeep {
    pub fn start(origins: &Origins) -> Result<Self> {
        let (sender, receiver) = watch::channel(origins.pools());
        // Before the thread starts, so that the first scrape has it.
        sender.borrow().iter().for_each(|pool| publish_health(pool));
        let runtime = Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new()
            .name("origins".into())
            .spawn(move || runtime.block_on(run(receiver)))?;
        Ok(Self(sender))
    }

    pub fn turn_to(&self, origins: &Origins) {
        self.0.send_replace(origins.pools());
    }
}

async fn run(mut newest: watch::Receiver<Vec<Arc<Pool>>>) {
    loop {
        // Dropping the set ends its tasks.
        let (pools, mut tasks) = (newest.borrow_and_update().clone(), JoinSet::new());
        for pool in &pools {
            if let Some(path) = pool.settings.health_path.clone() {
                tasks.spawn(check_health(pool.clone(), path));
            }
            tasks.spawn(follow_dns(pool.clone()));
            tasks.spawn(keep_up(pool.clone()));
        }
        if newest.changed().await.is_err() {
            return;
        }
        let stays = |old: &Pool| newest.borrow().iter().any(|new| new.name == old.name);
        for pool in pools.iter().filter(|pool| !stays(pool)) {
            SERVERS_UP.remove_label_values(&[&*pool.name]).ok();
        }
    }
}

fn publish_health(pool: &Pool) {
    let members = pool.members.load();
    let up = members
        .iter()
        .filter(|member| member.endpoint.is_known_up())
        .count();
    SERVERS_UP.with_label_values(&[&*pool.name]).set(up as i64);
}

async fn keep_up(pool: Arc<Pool>) {
    loop {
        publish_health(&pool);
        sleep(Duration::from_millis(500)).await;
    }
}

async fn follow_dns(pool: Arc<Pool>) {
    let mut reported = Vec::new();
    loop {
        let empty = pool.members.load().is_empty();
        sleep(if empty {
            EMPTY_POOL_RETRY
        } else {
            pool.settings.dns_interval
        })
        .await;
        let resolving = pool.clone();
        let failures = tokio::task::spawn_blocking(move || resolving.resolve()).await;
        let failures = failures.unwrap_or_default();
        for failure in failures
            .iter()
            .filter(|failure| !reported.contains(*failure))
        {
            log::warn!("{failure}");
        }
        reported = failures;
    }
}

async fn check_health(pool: Arc<Pool>, path: String) {
    let interval = pool.settings.health_interval;
    let patience = interval.max(LEAST_PROBE_TIMEOUT);
    loop {
        let members = pool.members.load_full();
        let probes = members
            .iter()
            .map(|member| timeout(patience, probe(&pool, member, &path)));
        for (member, outcome) in members.iter().zip(join_all(probes).await) {
            let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("no answer in {patience:?}")));
            let (name, address) = (&pool.name, member.endpoint.peer.address());
            match (member.endpoint.record_check(outcome.is_ok()), outcome) {
                (true, Err(error)) => log::warn!("origin `{name}`: {address} is down: {error}"),
                (false, Ok(())) => log::info!("origin `{name}`: {address} is up"),
                _ => {}
            }
        }
        sleep(interval).await;
    }
}

async fn probe(pool: &Pool, member: &Member, path: &str) -> Result<()> {
    let (settings, peer) = (&pool.settings, &member.endpoint.peer);
    let host = settings.health_host.as_ref().or(settings.host.as_ref());
    let mut fields = Vec::new();
    push(
        &mut fields,
        "Host",
        host.map_or(member.server.authority.as_bytes(), |host| host.as_bytes()),
    );
    push(&mut fields, "User-Agent", "rlcache-health");
    let request = Request {
        method: &Method::GET,
        target: path.into(),
        fields,
        payload: Payload::None,
    };
    // A new connection each time, since that is what may fail.
    let mut link = match settings.http2 {
        true => http2::open(peer, None).await?,
        false => Link::Http1(connection::open(peer, None).await?),
    };
    match &mut link {
        Link::Http1(stream) => {
            connection::write(stream, &request.to_http1(), Duration::MAX).await?
        }
        Link::Http2(stream) => {
            stream.send_head(&request)??;
            stream.close_connection_after();
        }
    }
    let mut inbound = link.into_inbound(Duration::MAX);
    let status = loop {
        let status = StatusCode::from_u16(inbound.response(request.method).await?.status)?;
        if !status.is_informational() {
            break status;
        }
    };
    ensure!(
        status.is_success() || status.is_redirection(),
        "{path} answered {status}"
    );
    Ok(())
}
