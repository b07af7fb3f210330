//! The threads that serve clients. Each has its own event loop and its own origin connections,
//! and a connection stays on the thread that it was given to.
//!
//! Pingora's own listening service registers every socket with the accepting thread's event loop,
//! so that thread wakes for the traffic of all the others.

use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use pingora::protocols::Stream;
use pingora::protocols::tls::server::handshake;
use pingora::server::ShutdownWatch;
use prometheus::IntGauge;
use tokio::runtime::{Builder, Handle};

use super::accept::adopt;
use super::tls::Certificates;
use crate::downstream;
use crate::proxy::{Connection, Proxy};

static CONNECTIONS: LazyLock<IntGauge> =
    LazyLock::new(|| crate::metrics::gauge("connections", "Open client connections."));

pub fn connections() -> i64 {
    CONNECTIONS.get()
}

/// Counts one connection for as long as it lives.
struct Counted;

impl Counted {
    fn new() -> Self {
        CONNECTIONS.inc();
        Self
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        CONNECTIONS.dec();
    }
}

pub struct Workers {
    threads: Vec<Handle>,
    turn: AtomicUsize,
    proxy: Arc<Proxy>,
    draining: ShutdownWatch,
}

impl Workers {
    /// The threads run until the process exits.
    pub fn start(proxy: &Arc<Proxy>, draining: &ShutdownWatch) -> Result<Arc<Self>> {
        LazyLock::force(&CONNECTIONS);
        let mut threads = Vec::new();
        for index in 0..proxy.config().threads {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            threads.push(runtime.handle().clone());
            std::thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        }
        let (proxy, draining) = (proxy.clone(), draining.clone());
        Ok(Arc::new(Self {
            threads,
            turn: AtomicUsize::new(0),
            proxy,
            draining,
        }))
    }

    /// Accepting here spares a proxy with one thread any hand-off.
    pub fn first(&self) -> &Handle {
        &self.threads[0]
    }

    pub fn serve(&self, socket: TcpStream, certificates: Option<Arc<Certificates>>) {
        let thread = &self.threads[self.turn.fetch_add(1, Relaxed) % self.threads.len()];
        let (proxy, draining, counted) =
            (self.proxy.clone(), self.draining.clone(), Counted::new());
        let tls =
            certificates.map(|all| (all.acceptor(), self.proxy.config().limits.header_timeout));
        thread.spawn(async move {
            let _counted = counted;
            let plain = adopt(socket).ok()?;
            let stream: Stream = match tls {
                None => Box::new(plain),
                Some((acceptor, timeout)) => {
                    // Boxed, so that its state does not enlarge the task of every idle connection.
                    let secured =
                        Box::pin(tokio::time::timeout(timeout, handshake(&acceptor, plain)));
                    Box::new(secured.await.ok()?.ok()?)
                }
            };
            let connection = Connection::of_stream(&proxy, &stream)?;
            downstream::serve(stream, connection, &draining).await;
            Some(())
        });
    }
}
