//! Connections that wait for their next request. Pingora's pool would start a task to watch each one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

/// How long a connection that has expired, or that its server has closed, may stay open here.
pub const TIDY_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Idle(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// Oldest first.
    connections: VecDeque<Connection>,
    is_tidied: bool,
}

struct Connection {
    /// Pingora's hash of the server and its TLS settings.
    peer: u64,
    stream: Stream,
    expires: Instant,
}

/// Whether an idle connection is still open, and has nothing to say.
pub fn is_quiet(stream: &mut Stream) -> bool {
    tokio::task::unconstrained(stream.read(&mut [0]))
        .now_or_never()
        .is_none()
}

impl Connection {
    fn is_usable(&mut self) -> bool {
        self.expires > Instant::now() && is_quiet(&mut self.stream)
    }
}

impl Idle {
    /// The one that was used last, so that the others can expire.
    pub fn take(&self, peer: u64) -> Option<Stream> {
        let all = &mut self.0.lock().connections;
        loop {
            let mut connection = all.remove(all.iter().rposition(|it| it.peer == peer)?)?;
            if connection.is_usable() {
                return Some(connection.stream);
            }
        }
    }

    pub fn keep(self: &Arc<Self>, peer: u64, stream: Stream, time: Duration) {
        let (mut waiting, expires) = (self.0.lock(), Instant::now() + time);
        waiting.connections.push_back(Connection {
            peer,
            stream,
            expires,
        });
        if !std::mem::replace(&mut waiting.is_tidied, true) {
            tokio::spawn(self.clone().tidy_until_empty());
        }
    }

    /// Closes the oldest.
    pub fn reduce_to(&self, most: usize) {
        let all = &mut self.0.lock().connections;
        all.drain(..all.len().saturating_sub(most));
    }

    async fn tidy_until_empty(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIDY_INTERVAL).await;
            let mut waiting = self.0.lock();
            waiting.connections.retain_mut(Connection::is_usable);
            if waiting.connections.is_empty() {
                return waiting.is_tidied = false;
            }
        }
    }
}
