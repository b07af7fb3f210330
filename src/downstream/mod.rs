//! Clients' protocols. Each yields the same [`Request`] and takes the same [`Reply`], and knows of the
//! proxy only as a [`Service`].

mod body;
mod cork;
mod departure;
mod http1;
mod http2;
pub mod http3;
mod mapped;
pub mod proxy_protocol;
mod record;
mod reply;
mod spool;

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use pingora::protocols::{ALPN, Stream};
use pingora::server::ShutdownWatch;

use crate::config::Limits;
use crate::http::Request;
use crate::wire::Malformed;
pub use body::{Upload, UploadKind};
pub use http1::wants_upgrade;
pub use record::Record;
pub use reply::Reply;

/// How long a closing connection or stream swallows what the client is still sending. Closing on unread bytes
/// would reset it, and the client might lose the response.
const LINGER: Duration = Duration::from_secs(2);

/// What answers the requests of one connection.
pub trait Service: Clone + Send + Sync + 'static {
    /// Takes up a configuration that has been reloaded.
    fn refresh(&mut self);

    fn limits(&self) -> &Limits;

    /// Whether each response is to be its connection's last.
    fn is_draining(&self) -> bool;

    /// Keeps the process from exiting until the result is dropped.
    fn busy(&self) -> impl Send + use<Self>;

    /// After an error the response is incomplete.
    fn serve(
        &self,
        request: Request,
        upload: Option<&mut Upload<'_>>,
        reply: &mut Reply<'_>,
    ) -> impl Future<Output = io::Result<()>> + Send;

    /// Answers what could not be made into a request.
    fn refuse(
        &self,
        fault: Malformed,
        reply: &mut Reply<'_>,
    ) -> impl Future<Output = io::Result<()>> + Send;
}

/// Serves a connection to its end, once any TLS handshake is done.
pub async fn serve(stream: Stream, service: impl Service, shutdown: &ShutdownWatch) {
    let http2 = match stream.selected_alpn_proto() {
        Some(ALPN::H2) => Some((stream, BytesMut::new(), service)),
        _ => http1::serve(stream, service).await,
    };
    if let Some((stream, unread, service)) = http2 {
        Box::pin(http2::serve(stream, unread, service, shutdown.clone())).await;
    }
}
