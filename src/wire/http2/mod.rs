//! Bodies on HTTP/2 streams, of clients and of origins alike.

mod receiver;
mod sender;

use std::io::{self, ErrorKind};

pub use receiver::Receiver;
pub use sender::Sender;

/// It is invalid data if the peer has broken the protocol.
pub fn failure(error: h2::Error) -> io::Error {
    let kind = if error.is_library() {
        ErrorKind::InvalidData
    } else {
        ErrorKind::ConnectionReset
    };
    io::Error::new(kind, error)
}

#[cfg(test)]
mod tests;
