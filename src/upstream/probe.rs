//! Asking another node whether it is serving, with a request that needs neither its cache nor its origin.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

const REQUEST: &[u8] =
    b"OPTIONS * HTTP/1.1\r\nHost: rlcache\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Liveness {
    Serving,
    /// Nothing listens there.
    Down,
    /// Its machine takes the connection, and nothing answers on it.
    Hung,
    /// Not even its machine answers. It may be serving others all the same.
    OutOfReach,
}

impl Liveness {
    pub fn is_silent(self) -> bool {
        matches!(self, Self::Hung | Self::OutOfReach)
    }
}

pub async fn probe(node: SocketAddr, patience: Duration) -> Liveness {
    let deadline = Instant::now() + patience;
    let mut stream = match timeout_at(deadline, TcpStream::connect(node)).await {
        Ok(Ok(stream)) => stream,
        Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => return Liveness::Down,
        _ => return Liveness::OutOfReach,
    };
    let ask = async {
        stream.write_all(REQUEST).await?;
        stream.read_u8().await
    };
    match timeout_at(deadline, ask).await {
        Ok(Ok(_)) => Liveness::Serving,
        _ => Liveness::Hung,
    }
}
