//! Asking another node whether it is serving, with a request that needs neither its cache nor its origin.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const REQUEST: &[u8] =
    b"OPTIONS * HTTP/1.1\r\nHost: rlcache\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Liveness {
    Serving,
    /// Nothing listens there.
    Down,
    /// It is hung, or out of reach.
    Silent,
}

pub async fn probe(node: SocketAddr, patience: Duration) -> Liveness {
    let ask = async {
        let mut stream = TcpStream::connect(node).await?;
        stream.write_all(REQUEST).await?;
        stream.read_u8().await
    };
    match tokio::time::timeout(patience, ask).await {
        Ok(Ok(_)) => Liveness::Serving,
        Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => Liveness::Down,
        _ => Liveness::Silent,
    }
}
