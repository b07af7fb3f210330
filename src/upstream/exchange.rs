//! The response to a request that has no body, as it is received.

use ::http::Method;
use bytes::Bytes;
use pingora::protocols::Stream;

use super::connection::Lease;
use super::endpoint::server_id;
use super::failure::Stage;
use super::inbound::Inbound;
use super::{Duplex, Failure, Party, Payload, Request};
use crate::http::Fields;
use crate::http::head::ServerId;
use crate::wire::Response;

/// It is boxed, since it is large and passes through many hands. Dropping it before the body's end closes the connection.
pub struct Exchange {
    pub response: Response,
    /// The origin's server that was asked, even if it redirected to another.
    pub server: ServerId,
    /// Absent once the body has ended.
    incoming: Option<Inbound<Stream>>,
    /// Those that followed it.
    pub trailers: Option<Box<Fields>>,
    pub(super) lease: Lease,
    method: Method,
    payload: Payload,
    party: Party,
}

impl Exchange {
    pub(super) fn new(
        response: Response,
        incoming: Inbound<Stream>,
        lease: Lease,
        request: &Request,
        party: Party,
    ) -> Box<Self> {
        let mut exchange = Box::new(Self {
            response,
            server: server_id(&lease.label.peer),
            incoming: Some(incoming),
            trailers: None,
            lease,
            method: request.method.clone(),
            payload: request.payload,
            party,
        });
        exchange.release_if_done();
        exchange
    }

    /// Gives up the connection.
    pub fn into_fields(self) -> Fields {
        self.response.fields
    }

    pub fn is_interim(&self) -> bool {
        self.response.status < 200 && self.response.status != 101
    }

    /// Goes on from an interim response to the next head.
    pub(super) async fn advance(&mut self) -> Result<(), Failure> {
        let incoming = self.incoming.as_mut().ok_or(Failure::Closed)?;
        let response = incoming.response(&self.method).await;
        self.response = response.map_err(|error| Failure::of(&error))?;
        self.release_if_done();
        let is_unasked = self.response.status == 101 && self.payload != Payload::Upgrade;
        if is_unasked {
            Err(Failure::Malformed)
        } else {
            Ok(())
        }
    }

    /// The next bytes of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(incoming) = &mut self.incoming else {
            return Ok(None);
        };
        let chunk = incoming.chunk().await.map_err(|error| {
            // The rest may be asked for while this exchange is still held.
            self.lease.slot = None;
            self.party
                .count(self.lease.label.report(Failure::of(&error), Stage::Body))
        })?;
        self.party.count_bytes(chunk.as_ref());
        self.release_if_done();
        Ok(chunk)
    }

    /// The connection after a 101.
    pub fn into_tunnel(self) -> Option<Duplex> {
        match self.incoming? {
            Inbound::Http1(incoming) => Some(Duplex::tunnel(incoming, self.lease, self.party)),
            Inbound::Http2(_) => None,
        }
    }

    fn release_if_done(&mut self) {
        let done = self
            .incoming
            .take_if(|incoming| self.response.status >= 200 && incoming.is_done());
        let Some(mut done) = done else { return };
        self.trailers = done.take_trailers();
        // Bytes beyond the response would be taken for the next one's. HTTP/2 keeps its own connections.
        if let Inbound::Http1(incoming) = done
            && let Some(stream) = incoming.into_drained()
        {
            self.lease.release(stream, &self.response);
        }
        self.lease.slot = None;
    }
}
