//! A request for an origin or another node, and its HTTP/1.1 form.

use std::borrow::Cow;

use ::http::Method;

use crate::http::fields::push;
use crate::http::scan::find;
use crate::wire::Framing;

pub struct Request<'a> {
    pub method: &'a Method,
    pub target: Cow<'a, str>,
    /// Field lines, with `Host` and without those that frame the message.
    pub fields: Vec<u8>,
    pub payload: Payload,
}

/// What follows a request's head.
#[derive(Clone, Copy, PartialEq)]
pub enum Payload {
    None,
    Body(Framing),
    /// The protocol that `Upgrade` names, if the server agrees.
    Upgrade,
}

/// As a request's last field. gRPC servers insist on it.
pub const TAKES_TRAILERS: &[u8] = b"TE: trailers\r\n";
/// The most of a path that a log line has.
const LOGGED_PATH: usize = 200;

impl Request<'_> {
    /// For a log line. The query is left out, since it may hold a token.
    pub(super) fn summary(&self) -> String {
        let (method, target) = (self.method.as_str(), &*self.target);
        let end = find(b'?', target.as_bytes()).unwrap_or(target.len());
        let path = &target[..target.floor_char_boundary(end.min(LOGGED_PATH))];
        String::with_capacity(method.len() + 1 + path.len()) + method + " " + path
    }

    pub(super) fn to_http1(&self) -> Vec<u8> {
        let mut head = Vec::with_capacity(self.target.len() + self.fields.len() + 96);
        for part in [self.method.as_str(), " ", &self.target, " HTTP/1.1\r\n"] {
            head.extend_from_slice(part.as_bytes());
        }
        head.extend_from_slice(&self.fields);
        match self.payload {
            Payload::Body(Framing::Length(length)) => {
                push(
                    &mut head,
                    "Content-Length",
                    itoa::Buffer::new().format(length),
                );
            }
            Payload::Body(_) => push(&mut head, "Transfer-Encoding", "chunked"),
            Payload::None | Payload::Upgrade => {}
        }
        // HTTP/1.1 keeps the connection anyway, but Apache says for how long only if it is asked.
        let wish = match self.payload {
            Payload::Upgrade => "upgrade",
            _ if self.fields.ends_with(TAKES_TRAILERS) => "keep-alive, te",
            _ => "keep-alive",
        };
        push(&mut head, "Connection", wish);
        head.extend_from_slice(b"\r\n");
        head
    }
}
