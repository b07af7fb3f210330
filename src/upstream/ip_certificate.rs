//! Verifies an HTTPS origin that is known only by its address. Pingora matches certificates
//! against DNS names alone, and offers no hook that can fail a handshake.

use std::net::IpAddr;
use std::sync::Arc;

use openssl::ssl::SslRef;
use pingora::tls::ssl_sys::{SSL, SSL_SENT_SHUTDOWN, SSL_set_shutdown};
use pingora::upstreams::peer::PeerOptions;

/// The chain is verified as usual. If the certificate then does not list `address`, the
/// connection is closed for writing, so no request is sent on it.
pub fn require(address: IpAddr, options: &mut PeerOptions) {
    options.verify_hostname = false;
    options.upstream_tls_handshake_complete_hook = Some(Arc::new(move |ssl| {
        if !lists(ssl, address) {
            log::warn!(
                "the certificate of {address} is not for that address; set the origin's host"
            );
            // SAFETY: an `SslRef` is an `SSL`, which the handshake that calls this holds alone.
            unsafe {
                SSL_set_shutdown(
                    std::ptr::from_ref(ssl).cast::<SSL>().cast_mut(),
                    SSL_SENT_SHUTDOWN,
                )
            };
        }
        None
    }));
}

fn lists(ssl: &SslRef, address: IpAddr) -> bool {
    let octets = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let names = ssl
        .peer_certificate()
        .and_then(|certificate| certificate.subject_alt_names());
    names.is_some_and(|names| names.iter().any(|name| name.ipaddress() == Some(&octets)))
}
