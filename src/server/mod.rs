//! The life of the process: start, serve, obey signals, drain, exit.

mod accept;
mod quic;
mod signals;
mod sockets;
mod systemd;
mod tls;
mod upgrade;
mod watchdog;
mod workers;

use std::num::NonZeroU16;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures::FutureExt;
use futures::future::{OptionFuture, join_all};
use prometheus::IntCounterVec;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet, block_in_place};
use tokio::time::{sleep, timeout};

use crate::acme::{self, Folder};
use crate::admin::Admin;
use crate::cluster::Bus;
use crate::config::{Address, Config, Flags};
use crate::proxy::Proxy;
use accept::{Closing, accept_until};
use signals::{Order, Signals};
use sockets::Sockets;
use tls::Certificates;
use upgrade::{Predecessor, Successor};
use workers::{Entrance, Workers};

/// An idle keep-alive connection cannot be closed without racing its client's next request, so
/// it is left open until every connection has been silent for this long.
const QUIET_BEFORE_EXIT: Duration = Duration::from_secs(1);
const QUIET_AFTER_UPGRADE: Duration = Duration::from_secs(5);
/// How long stopping waits for admin calls that have begun.
const ADMIN_GRACE: Duration = Duration::from_secs(2);
/// How long it waits for the disk tier's last writes.
const RELEASE_PATIENCE: Duration = Duration::from_secs(20);

static RELOADS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Configuration reloads, by whether the file was loaded or refused.";
    crate::metrics::counters(
        "config_reloads_total",
        help,
        "result",
        &["loaded", "refused"],
    )
});

/// Serves until a signal says to stop.
pub fn run(flags: &Flags, config: Config) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("admin")
        .enable_all()
        .build()?;
    let watched = watchdog::start()?;
    let outcome = runtime.block_on(async {
        let mut signals = Signals::catch()?;
        let server = block_in_place(|| Server::start(config))?;
        watched.get_or_init(|| server.proxy.clone());
        server.serve(flags, &mut signals).await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

struct Server {
    proxy: Arc<Proxy>,
    bus: Option<Arc<Bus>>,
    certificates: Option<Arc<Certificates>>,
    sockets: Sockets,
    workers: Arc<Workers>,
    acceptors: JoinSet<()>,
    /// Ends when the admin listener has closed, with the calls that have begun.
    admin: Option<JoinHandle<JoinSet<Option<()>>>>,
    /// Ends when this process and those before it have let go of the UDP sockets.
    quic: Option<JoinHandle<()>>,
    /// Takes the invalidations of the process that this one has replaced.
    predecessor: Option<JoinHandle<std::io::Result<()>>>,
    closing: watch::Sender<Option<Closing>>,
    draining: watch::Sender<bool>,
}

impl Server {
    fn start(config: Config) -> Result<Self> {
        sockets::raise_file_limit();
        let mut predecessor = Predecessor::from_environment()?;
        let inherited = predecessor.as_mut().map(Predecessor::take_sockets);
        let sockets = Sockets::open(&config, inherited.unwrap_or_default())?;
        config
            .acme()
            .map(Folder::of)
            .iter()
            .try_for_each(Folder::prepare)?;
        let certificates = config.tls.as_ref().map(Certificates::start).transpose()?;
        let proxy = Proxy::start(config, predecessor.is_some())?;
        crate::prefetch::start(&proxy);
        let bus = Bus::start(&proxy)?;
        let draining = watch::Sender::new(false);
        let workers = Workers::start(&proxy, &draining.subscribe())?;
        LazyLock::force(&RELOADS);
        let datagram_turn = predecessor.as_mut().map(Predecessor::datagram_turn);
        let predecessor = predecessor.map(|predecessor| predecessor.take_over(proxy.clone()));
        if predecessor.is_none() {
            systemd::notify("READY=1");
        }
        let (acceptors, closing) = (JoinSet::new(), watch::Sender::new(None));
        let mut server = Self {
            proxy,
            bus,
            certificates,
            sockets,
            workers,
            acceptors,
            admin: None,
            quic: None,
            predecessor,
            closing,
            draining,
        };
        server.accept()?;
        server.accept_quic(OptionFuture::from(datagram_turn).map(drop))?;
        if let Some(certificates) = server.certificates.clone() {
            let proxy = server.proxy.clone();
            tokio::spawn(acme::keep_current(
                move || proxy.config(),
                move || certificates.after_orders(),
            ));
        }
        Ok(server)
    }

    /// It begins when `turn` ends.
    fn accept_quic(&mut self, turn: impl Future<Output = ()> + Send + 'static) -> Result<()> {
        let mut listeners = Vec::new();
        for (socket, certificates) in self
            .sockets
            .datagram
            .iter()
            .zip(self.certificates.iter().cycle())
        {
            log::info!("listening for HTTP/3 on {}", socket.address);
            let listener = quic::Listener {
                socket: socket.listener.try_clone()?.into(),
                config: quic::server_config(certificates.clone())?,
                certificates: certificates.clone(),
                workers: self.workers.clone(),
            };
            listeners.push(listener.serve(self.closing.subscribe()));
        }
        let serving = turn.then(|()| join_all(listeners)).map(drop);
        self.quic = Some(self.workers.first().spawn(serving));
        Ok(())
    }

    fn accept(&mut self) -> Result<()> {
        let config = self.proxy.config();
        for (index, (socket, listener)) in self
            .sockets
            .serving
            .iter()
            .zip(config.listeners())
            .enumerate()
        {
            let certificates = self
                .certificates
                .clone()
                .filter(|_| index >= config.listen.len());
            let scheme = if certificates.is_some() {
                "https"
            } else {
                "http"
            };
            let bound = socket.bound()?;
            log::info!("listening on {scheme}://{bound}");
            let http3_port = match bound {
                Address::Inet(address)
                    if self.sockets.datagram.iter().any(|it| it.address == bound) =>
                {
                    NonZeroU16::new(address.port())
                }
                _ => None,
            };
            let (workers, entrance) = (
                self.workers.clone(),
                Arc::new(Entrance {
                    certificates,
                    proxy_protocol: listener.proxy_protocol,
                    http3_port,
                }),
            );
            let serve = move |accepted| workers.serve(accepted, entrance.clone());
            let task = accept_until(
                socket.listener.try_clone()?,
                self.closing.subscribe(),
                serve,
            );
            self.acceptors.spawn_on(task, self.workers.first());
        }
        let listener = self.sockets.admin.listener.try_clone()?;
        log::info!("admin on http://{}", self.sockets.admin.bound()?);
        let admin = Arc::new(Admin::new(self.proxy.clone(), self.bus.clone()));
        let closing = self.closing.subscribe();
        self.admin = Some(tokio::spawn(async move {
            let mut calls = JoinSet::new();
            accept_until(listener, closing, |accepted| {
                while calls.try_join_next().is_some() {}
                if let Ok(stream) = accepted.adopt() {
                    calls.spawn(admin.clone().serve(Box::new(stream)));
                }
            })
            .await;
            calls
        }));
        Ok(())
    }

    async fn serve(self, flags: &Flags, signals: &mut Signals) {
        let successor = loop {
            match signals.next().await {
                Order::Reload => block_in_place(|| self.reload(flags)),
                Order::ReopenLog => block_in_place(|| self.proxy.reopen_log()),
                Order::Stop => break None,
                Order::Upgrade => match Successor::start(&self.sockets).await {
                    Ok(successor) => break Some(successor),
                    Err(error) => log::error!("upgrade failed, so this process stays: {error:#}"),
                },
            }
        };
        let proxy = self.proxy.clone();
        self.stop(successor, signals).await;
        block_in_place(|| proxy.finish());
        log::info!("stopped");
    }

    fn reload(&self, flags: &Flags) {
        self.proxy.reopen_log();
        let result = match self.try_reload(flags) {
            Ok(()) => {
                log::info!("configuration reloaded");
                "loaded"
            }
            Err(error) => {
                log::error!("configuration refused, so the old one stays: {error:#}");
                "refused"
            }
        };
        RELOADS.with_label_values(&[result]).inc();
    }

    fn try_reload(&self, flags: &Flags) -> Result<()> {
        let mut config = Config::load(flags)?;
        let kept = config.keep_fixed(&self.proxy.config())?;
        config
            .acme()
            .map(Folder::of)
            .iter()
            .try_for_each(Folder::prepare)?;
        let loaded = self.certificates.as_ref().zip(config.tls.as_ref());
        let loaded = loaded
            .map(|(certificates, tls)| certificates.read(tls))
            .transpose()?;
        self.proxy.reload(config)?;
        if let Some((certificates, loaded)) = self.certificates.as_ref().zip(loaded) {
            certificates.replace(loaded);
        }
        if !kept.is_empty() {
            log::warn!(
                "a reload cannot change {}; upgrade (SIGUSR2) or restart",
                kept.join(", ")
            );
        }
        Ok(())
    }

    async fn stop(self, mut successor: Option<Successor>, signals: &mut Signals) {
        let (closing, quiet) = match &successor {
            Some(successor) => {
                log::info!(
                    "upgraded to process {}; finishing open requests",
                    successor.id
                );
                systemd::notify(&format!("MAINPID={}", successor.id));
                (Closing::HandOver, QUIET_AFTER_UPGRADE)
            }
            None => {
                log::info!("stopping; finishing open requests");
                systemd::notify("STOPPING=1");
                (Closing::ForGood, QUIET_BEFORE_EXIT)
            }
        };
        self.proxy.store.begin_stopping();
        drop(self.sockets);
        self.closing.send_replace(Some(closing));
        self.acceptors.join_all().await;
        let calls = OptionFuture::from(self.admin).await.and_then(Result::ok);
        // Any process can take closed addresses at once. A successor accepts nothing before the hand-over, so
        // until then its clients had better keep their connections here.
        if successor.is_none() {
            self.proxy.drain();
        }
        timeout(ADMIN_GRACE, calls.unwrap_or_default().join_all())
            .await
            .ok();
        self.proxy.drain();
        self.draining.send_replace(true);
        let turn = successor
            .as_mut()
            .and_then(|successor| successor.datagram_turn.take());
        tokio::spawn(OptionFuture::from(self.quic).map(|_| drop(turn)));
        let (proxy, patience) = (&self.proxy, self.proxy.config().limits.drain_timeout);
        let release = async {
            self.bus.iter().for_each(|bus| bus.stop_following());
            if timeout(RELEASE_PATIENCE, proxy.store.release_disk())
                .await
                .is_err()
            {
                log::warn!("the disk tier has not finished its writes");
            }
        };
        let finish = async {
            match successor {
                Some(successor) => {
                    successor.hand_over(proxy);
                    // An earlier process's invalidations reach the next through this one.
                    let relayed = join_all(self.predecessor);
                    let drained = timeout(
                        patience,
                        futures::future::join(drain(proxy, quiet), relayed),
                    );
                    tokio::join!(drained, release).0.is_ok()
                }
                // The last requests may still have something to remove from the disk.
                None => {
                    let drained = timeout(patience, drain(proxy, quiet)).await;
                    release.await;
                    if let Some(bus) = &self.bus {
                        bus.sign_off().await;
                    }
                    drained.is_ok()
                }
            }
        };
        let cut_short = tokio::select! {
            is_drained = finish => !is_drained,
            () = signals.stop() => true,
        };
        if cut_short {
            log::warn!("cutting off {} open requests", self.proxy.in_flight());
        }
    }
}

/// Waits until no connection is left, or none has done anything for `quiet`. While draining, each
/// response ends its connection, so a steady count with nothing in flight means silence.
async fn drain(proxy: &Proxy, quiet: Duration) {
    let (mut before, mut since) = (0, Instant::now());
    loop {
        let (open, busy) = (workers::connections(), proxy.in_flight() > 0);
        if busy || open != before {
            (before, since) = (open, Instant::now());
        }
        if !busy && (open == 0 || since.elapsed() >= quiet) {
            return;
        }
        sleep(Duration::from_millis(10)).await;
    }
}
