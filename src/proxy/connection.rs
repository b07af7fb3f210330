//! What the requests of one client connection share, and the proxy as that connection sees it.

use std::io;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rlcache_core::policy::Key;

use super::session::Session;
use super::{Proxy, Site, errors, flow};
use crate::clock;
use crate::config::Limits;
use crate::downstream::{Reply, Service, Upload};
use crate::http::Request;
use crate::rules::Course;
use crate::rules::forwarding::Hop;
use crate::upstream::PrivateConnections;
use crate::wire::Malformed;

/// Cloning this instead of the site keeps requests from contending with other threads for a reference
/// count.
#[derive(Clone)]
pub struct Connection {
    pub(super) proxy: Arc<Proxy>,
    pub(super) site: Arc<Site>,
    pub(super) hop: Hop,
    /// The [`client_id`] of `hop`.
    pub(super) client: u32,
    /// Its address, as `X-Forwarded-For` has it.
    pub(super) address: String,
    pub(super) signed_in: Arc<PrivateConnections>,
    /// Where its listener takes HTTP/3 too.
    http3_port: Option<NonZeroU16>,
}

/// The client with this written address, as the policy knows it.
pub fn client_id(address: &str) -> u32 {
    Key::of(address.as_bytes()).0 as u32 | 1
}

impl Connection {
    pub fn new(proxy: &Arc<Proxy>, hop: Hop) -> Arc<Self> {
        Self::announcing(proxy, hop, None)
    }

    pub fn announcing(proxy: &Arc<Proxy>, hop: Hop, http3_port: Option<NonZeroU16>) -> Arc<Self> {
        let address = hop.address.to_string();
        Arc::new(Self {
            http3_port,
            proxy: proxy.clone(),
            site: proxy.site(),
            hop,
            client: client_id(&address),
            address,
            signed_in: Arc::default(),
        })
    }
}

struct Busy(&'static AtomicUsize);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Service for Arc<Connection> {
    #[inline]
    fn refresh(&mut self) {
        if !Arc::ptr_eq(&self.site, &self.proxy.site.load()) {
            let site = self.proxy.site();
            Arc::make_mut(self).site = site;
        }
    }

    #[inline]
    fn limits(&self) -> &Limits {
        &self.site.rules.config.limits
    }

    #[inline]
    fn is_draining(&self) -> bool {
        self.proxy.is_draining()
    }

    #[inline]
    fn busy(&self) -> impl Send + use<> {
        let count = self.proxy.busy.mine();
        count.fetch_add(1, Relaxed);
        Busy(count)
    }

    #[inline]
    async fn serve(
        &self,
        request: Request,
        upload: Option<&mut Upload<'_>>,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        let course = if upload.is_some() {
            Course::Passes
        } else {
            Course::ByRules
        };
        reply.announce_http3(self.http3_port);
        let (session, now) = (Session::new(self, request, course), clock::now());
        let result = flow::serve(&session, now, upload, reply).await;
        let client = session.routed.client.address;
        self.proxy
            .log
            .write(client, Some(&session), now, reply.close_record());
        result
    }

    async fn refuse(
        &self,
        Malformed(status, detail): Malformed,
        reply: &mut Reply<'_>,
    ) -> io::Result<()> {
        let page = self.site.rules.config.error_pages.page(status);
        let result = errors::send(errors::Own::error(status, detail, page), reply).await;
        self.proxy
            .log
            .write(self.hop.address, None, clock::now(), reply.close_record());
        result
    }
}
