//! Sends this node's purges to the others through Redis, and starts the follower that applies
//! theirs. Redis is called only from threads of its own, so its absence never delays a request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::future::BoxFuture;
use redis::Client;
use tokio::sync::oneshot;

use super::confirmation::Confirmations;
use super::follower::{self, Follower};
use super::stream::{Kept, Message, Place, Presence, Stream};
use crate::http::purging::Purge;
use crate::proxy::{Cluster, Proxy};

/// Purges that can wait in memory for Redis to return.
const OUTBOX: usize = 10_000;
const RETRY: Duration = Duration::from_millis(200);
/// How long a purge call, or a node that stops, waits for Redis.
const SEND_PATIENCE: Duration = Duration::from_secs(1);

type Letter = (Message, Option<oneshot::Sender<Place>>);

pub struct Bus {
    outbox: SyncSender<Letter>,
    confirmations: Confirmations,
    stopped: Arc<AtomicBool>,
    client: Client,
    node: SocketAddr,
}

impl Bus {
    /// Applies the purges that this node missed, then follows the stream. `None` without Redis.
    /// Must run on a thread of the admin runtime that may block.
    pub fn start(proxy: &Arc<Proxy>) -> Result<Option<Arc<Self>>> {
        let config = proxy.config();
        let Some(url) = config
            .cluster
            .as_ref()
            .and_then(|cluster| cluster.redis.as_deref())
        else {
            return Ok(None);
        };
        let client = Client::open(url)?;
        let sender = fastrand::u64(..);
        let stopped = Arc::new(AtomicBool::new(false));
        let follower = Follower::new(proxy, client.clone(), sender);
        let (node, roster) = (follower.node, follower.roster.clone());
        follower.start(stopped.clone())?;

        let (outbox, letters) = sync_channel(OUTBOX);
        let posting = Kept::new(client.clone());
        std::thread::Builder::new()
            .name("purge-sender".into())
            .spawn(move || post(posting, sender, letters))?;
        let bus = Arc::new(Self {
            outbox,
            confirmations: Confirmations::start(proxy, client.clone(), roster)?,
            stopped,
            client,
            node,
        });
        proxy.cluster.get_or_init(|| Box::new(bus.clone()));
        Ok(Some(bus))
    }

    pub fn is_up(&self) -> bool {
        follower::is_connected()
    }

    /// Leaves the node's place in the stream to the process that comes next.
    pub fn stop_following(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Spares the others waiting for a node whose address may now fall silent.
    pub async fn sign_off(&self) {
        let (client, node) = (self.client.clone(), self.node);
        let (done, outcome) = oneshot::channel();
        // On no thread of the runtime, whose end would wait for a Redis that hangs.
        let sign_off = move || {
            if !follower::is_replaced(node) {
                let noted =
                    Stream::connect(&client).and_then(|mut it| it.note(node, Presence::Left));
                noted.ok();
            }
            done.send(())
        };
        if std::thread::Builder::new().spawn(sign_off).is_ok() {
            tokio::time::timeout(SEND_PATIENCE, outcome).await.ok();
        }
    }

    /// Returns once every node that is serving has applied the purges.
    async fn publish(self: Arc<Self>, purges: Vec<Purge>) -> Result<()> {
        let mut receipts = Vec::new();
        for purge in purges {
            let (sent, receipt) = oneshot::channel();
            self.outbox.try_send((Message::of(&purge), Some(sent))).map_err(|_| {
                anyhow!("Redis is down and {OUTBOX} purges already wait for it; repeat this one when it is back")
            })?;
            receipts.push(receipt);
        }
        let mut place = Place::default();
        for receipt in receipts {
            place = tokio::time::timeout(SEND_PATIENCE, receipt).await.ok().and_then(Result::ok).context(
                "Redis is down, so the other nodes have not heard; this node will tell them when Redis \
                 is back, unless it restarts first",
            )?;
        }
        self.confirmations.await_nodes(place).await
    }
}

impl Cluster for Arc<Bus> {
    fn tell(&self, purge: Purge) {
        if self.outbox.try_send((Message::of(&purge), None)).is_err() {
            log::debug!("an invalidation stays on this node: too many wait for Redis");
        }
    }

    fn spread(&self, purges: Vec<Purge>) -> BoxFuture<'static, Result<()>> {
        Box::pin(self.clone().publish(purges))
    }
}

/// Appends each purge in order, waiting for Redis as long as it takes.
fn post(mut stream: Kept, sender: u64, letters: Receiver<Letter>) {
    for (message, receipt) in letters {
        let place = loop {
            match stream.ask(|stream| stream.append(sender, &message)) {
                Ok(place) => break place,
                Err(_) => std::thread::sleep(RETRY),
            }
        };
        if let Some(receipt) = receipt {
            receipt.send(place).ok();
        }
    }
}
