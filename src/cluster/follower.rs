//! Applies the purges in the Redis stream to this node, including those sent while it was down.
//!
//! A node with a disk tier keeps its place in the stream in the disk folder, beside the objects
//! that the place is true of. A node without one starts empty, and has nothing to catch up on.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use prometheus::IntGauge;
use redis::{Client, ConnectionAddr};

use super::roster::Roster;
use super::stream::{BATCH, LENGTH, Message, Place, Stream, Wait};
use crate::http::purging::{Purge, Target};
use crate::proxy::Proxy;
use crate::store::Purging;
use crate::store::receipt::Receipt;
use crate::upstream::probe::{Liveness, probe};

const PLACE_FILE: &str = "purge-stream";
const PLACE_FORMAT: &str = "1 ";
const RETRY: Duration = Duration::from_millis(200);
/// Under a stream of purges, the roster is not read again with each one.
const ROSTER_INTERVAL: Duration = Duration::from_millis(250);
/// It delays a report, which has to come well within the time that the last one lasts.
const SUCCESSOR_PATIENCE: Duration = Duration::from_millis(250);

static CONNECTED: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "1 while this node follows the cluster's purges in Redis.";
    crate::metrics::gauge("redis_up", help)
});

pub fn is_connected() -> bool {
    CONNECTED.get() == 1
}

/// What the node knows about the purges that it has applied.
#[derive(Clone, Copy)]
enum Knowledge {
    /// Nothing is cached yet, so no earlier purge matters.
    Empty,
    /// Cached objects may predate any purge in the stream.
    Unknown,
    /// An earlier process applied everything up to here.
    Saved(Place),
    /// This process has applied everything that matters up to here.
    Current(Place),
}

pub struct Follower {
    proxy: Arc<Proxy>,
    client: Client,
    /// This process's own purges are already applied.
    own_sender: u64,
    pub node: SocketAddr,
    is_replaced: bool,
    pub roster: Arc<Roster>,
    roster_due: Instant,
    place_file: Option<PathBuf>,
    knowledge: Knowledge,
    /// The place in the file, and a later one that waits for its purges to be durable.
    saved: Option<Place>,
    saving: Option<(Place, Receipt, Vec<Purging>)>,
    uncounted: Vec<Purging>,
}

impl Follower {
    pub fn new(proxy: &Arc<Proxy>, client: Client, own_sender: u64) -> Self {
        let config = proxy.config();
        let place_file = config
            .disk_dir
            .as_ref()
            .map(|folder| folder.join(PLACE_FILE));
        let knowledge = match &place_file {
            Some(file) => read_place(file).map_or(Knowledge::Unknown, Knowledge::Saved),
            None => Knowledge::Empty,
        };
        let node = config
            .cluster
            .as_ref()
            .and_then(|cluster| cluster.node)
            .unwrap_or(config.admin);
        let node = match node.ip().is_unspecified() {
            true => SocketAddr::new(
                address_towards(&client, node.ip()).unwrap_or(node.ip()),
                node.port(),
            ),
            false => node,
        };
        Self {
            proxy: proxy.clone(),
            client,
            own_sender,
            node,
            is_replaced: false,
            roster: Arc::default(),
            roster_due: Instant::now(),
            place_file,
            knowledge,
            saved: None,
            saving: None,
            uncounted: Vec::new(),
        }
    }

    /// Catches up before it returns, if Redis answers, and goes on in a thread.
    pub fn start(mut self, stopped: Arc<AtomicBool>) -> Result<()> {
        self.proxy.store.doubt_disk(true);
        let mut stream = self.catch_up().inspect_err(warn_of).ok();
        CONNECTED.set(stream.is_some().into());
        if let Knowledge::Empty = self.knowledge {
            // Objects are about to be cached.
            self.knowledge = Knowledge::Unknown;
        }
        std::thread::Builder::new()
            .name("purge-follower".into())
            .spawn(move || {
                while !stopped.load(Relaxed) {
                    stream = match stream {
                        Some(mut open) => self
                            .step(&mut open, Wait::Briefly, &stopped)
                            .inspect_err(warn_of)
                            .ok()
                            .map(|_| open),
                        None => {
                            std::thread::sleep(RETRY);
                            self.catch_up()
                                .inspect(|_| log::info!("Redis is back"))
                                .ok()
                        }
                    };
                    CONNECTED.set(stream.is_some().into());
                }
            })?;
        Ok(())
    }

    fn catch_up(&mut self) -> Result<Stream> {
        let mut stream = Stream::connect(&self.client)?;
        let end = stream.end()?;
        let trimmed = stream.len()? >= LENGTH;
        let start = Place::default();
        let place = match self.knowledge {
            Knowledge::Empty => end,
            Knowledge::Saved(place) | Knowledge::Current(place) if stream.has(place)? => place,
            Knowledge::Saved(place) | Knowledge::Current(place) if place == start && !trimmed => {
                start
            }
            Knowledge::Unknown if !trimmed => start,
            _ => {
                log::warn!(
                    "Redis no longer has every purge that this node may have missed; purging everything"
                );
                self.apply(everything());
                // Redis has gone back. A node that was behind cannot tell, if Redis still has its place.
                if !trimmed {
                    stream.append(self.own_sender, &Message::of(&everything()))?;
                }
                end
            }
        };
        self.knowledge = Knowledge::Current(place);
        while self.step(&mut stream, Wait::No, &AtomicBool::new(false))? == BATCH {}
        self.proxy.store.doubt_disk(false);
        Ok(stream)
    }

    /// Applies one batch, reports the new place, and returns the size of the batch.
    fn step(&mut self, stream: &mut Stream, wait: Wait, stopped: &AtomicBool) -> Result<usize> {
        let Knowledge::Current(mut place) = self.knowledge else {
            return Ok(0);
        };
        let entries = stream.after(place, wait)?;
        if stopped.load(Relaxed) {
            return Ok(0);
        }
        // Redis can be emptied, or trim the stream, without closing a connection.
        ensure!(
            place == Place::default() || stream.has(place)?,
            "it has lost this node's place"
        );
        for entry in &entries {
            match &entry.purge {
                _ if entry.sender == Some(self.own_sender) => {}
                Some(purge) => self.apply(purge.clone()),
                None => {
                    log::warn!(
                        "cannot read purge {}, perhaps from a newer node; purging everything",
                        entry.place
                    );
                    self.apply(everything());
                }
            }
            place = entry.place;
        }
        self.knowledge = Knowledge::Current(place);
        if self.speaks_for_node() {
            stream.report(self.node, place)?;
        }
        if Instant::now() >= self.roster_due {
            self.roster.reconcile(stream)?;
            self.roster_due = Instant::now() + ROSTER_INTERVAL;
        }
        self.save(place);
        Ok(entries.len())
    }

    /// A process that is finishing its requests must not confirm purges for the next one at its address.
    /// One that starts after this check lacks none of the purges that have been read.
    fn speaks_for_node(&mut self) -> bool {
        if self.proxy.is_draining() && !self.is_replaced {
            self.is_replaced = is_replaced(self.node);
        }
        !self.is_replaced
    }

    fn apply(&mut self, purge: Purge) {
        match self.proxy.begin_purge([purge]) {
            Ok(purging) => self.uncounted.push(purging),
            Err(error) => log::error!("cannot apply a purge from the cluster: {error:#}"),
        }
    }

    /// The file follows the purges that are durable, and needs no fsync: after a restart, the stream
    /// has the others.
    fn save(&mut self, place: Place) {
        if self.saving.is_none() && self.saved != Some(place) {
            self.saving = Some((
                place,
                self.proxy.store.receipt(),
                std::mem::take(&mut self.uncounted),
            ));
        }
        let Some(durability) = self
            .saving
            .as_mut()
            .and_then(|(_, receipt, _)| receipt.peek())
        else {
            return;
        };
        let Some((place, _, purgings)) = self.saving.take() else {
            return;
        };
        for purging in purgings {
            purging.count();
        }
        self.saved = Some(place);
        let Some(file) = self.place_file.as_ref().filter(|_| durability.is_ok()) else {
            return;
        };
        let draft = file.with_extension("new");
        let written = std::fs::write(&draft, format!("{PLACE_FORMAT}{place}\n"));
        if let Err(error) = written.and_then(|()| std::fs::rename(&draft, file)) {
            log::warn!("cannot write {}: {error}", file.display());
        }
    }
}

/// Whether another process may have the address of one that has closed its listeners. One that is starting or hung
/// is silent, so only a refusal shows that there is none. It blocks.
pub fn is_replaced(node: SocketAddr) -> bool {
    // The process's own runtimes may end meanwhile.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    !runtime.is_ok_and(|it| it.block_on(probe(node, SUCCESSOR_PATIENCE)) == Liveness::Down)
}

fn everything() -> Purge {
    Purge {
        target: Target::everything(),
        soft: false,
    }
}

/// This machine's address on the way to Redis. Connecting a datagram socket sends nothing.
fn address_towards(client: &Client, any: IpAddr) -> Option<IpAddr> {
    let ConnectionAddr::Tcp(host, port) = client.get_connection_info().addr() else {
        return None;
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((host.as_str(), *port)).ok()?;
    Some(socket.local_addr().ok()?.ip().to_canonical())
}

fn read_place(file: &Path) -> Option<Place> {
    std::fs::read_to_string(file)
        .ok()?
        .strip_prefix(PLACE_FORMAT)?
        .trim()
        .parse()
        .ok()
}

fn warn_of(error: &anyhow::Error) {
    log::warn!("Redis is down, so other nodes' purges will arrive late: {error}");
}
