//! What an unsafe request invalidates (RFC 9111 §4.4), and what a response does that a suspended cache passes.

use crate::http::Fields;
use crate::proxy::session::Session;
use crate::proxy::{Purge, Target};
use crate::rules::{self, Treatment, matching};
use crate::store::receipt::Receipt;
use crate::upstream::Party;

/// The request's URL, and those on the same host that the response points to. The receipts say
/// when that is durable.
pub fn invalidate(session: &Session, response: &Fields, party: Party) -> Vec<Receipt> {
    let (url, proxy, routes) = (
        &session.request.url,
        session.proxy(),
        &session.config().routes,
    );
    let references = ["location", "content-location"]
        .into_iter()
        .filter_map(|name| str::from_utf8(response.get(name)?).ok());
    let resolve = |reference| url.resolve(reference, session.cache_key().secure);
    let mut receipts = Vec::new();
    for url in references.filter_map(resolve).chain([url.clone()]) {
        let route = matching::find(routes, &url).map(|index| &*routes[index]);
        if route.is_none_or(|route| route.bypass) {
            continue;
        }
        receipts.push(proxy.invalidate(&rules::plain_key(route, &url, false)));
        // An owner has told the cluster already. To other nodes, a URL with no host would mean every host's.
        if let Some(tell) = proxy
            .on_invalidate
            .get()
            .filter(|_| party == Party::Origin && !url.host().is_empty())
        {
            tell(Purge {
                target: Target::Url(url.as_str().to_owned()),
                soft: false,
            });
        }
    }
    receipts
}

/// The process that has the cache may hold an older version than the one that this is about to serve.
pub async fn outdate(session: &Session, response: &Fields) {
    let (found, etag) = (session.find(), response.get("etag"));
    let is_known = etag.is_some()
        && found
            .object()
            .is_some_and(|known| known.head.fields.get("etag") == etag);
    if is_known || session.routed.treatment == Treatment::Bypass {
        return;
    }
    let receipt = session.proxy().invalidate(session.cache_key());
    // A process that waits for another to stop would wait in vain.
    if session.proxy().successor.get().is_some() {
        receipt.wait().await.ok();
    }
}
