//! An operator's rules, applied to one request: its route, its key, whether it bypasses the cache, and
//! which of its fields reach the origin. They read only fields and settings.

pub mod edits;
pub mod forwarding;
mod key;
pub mod matching;
mod path;
mod query;

use std::net::IpAddr;

use crate::config::{Config, Override, Route};
use crate::http::key::KeyFit;
use crate::http::lifetime::Lifetimes;
use crate::http::storing::Overrides;
use crate::http::{CacheKey, Fields, Request, Url, fields, lookup};
use forwarding::{Hop, Sender};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    Cache,
    Bypass,
}

/// What the rules make of a request.
#[derive(Clone)]
pub struct Routed {
    /// An index into the configuration's routes, if any matches.
    pub route: Option<usize>,
    pub treatment: Treatment,
    pub cache_key: CacheKey,
    pub key_fit: KeyFit,
    pub sender: Sender,
    pub client_address: IpAddr,
    /// The client's fields that reach the origin, where that is not all of them.
    pub forwarded: Option<Fields>,
}

/// `hop` is the other end of the connection that brought the request.
#[inline]
pub fn apply(config: &Config, request: &Request, hop: Hop) -> Routed {
    let (url, fields) = (&request.url, &request.fields);
    let sender = Sender::of(config, fields, hop.address);
    let client = sender.client(config, fields, hop);
    let index = matching::find(&config.routes, url);
    let route = index.map(|index| &*config.routes[index]);
    let rivals = index.map_or_else(Vec::new, |index| {
        matching::rivals(&config.routes, url, index)
    });

    // A rival's fields may be the origin's to trust, but without its credentials a client is signed out.
    let is_withheld = |name: &[u8]| {
        let is_replaced = |route: &&Route| edits::replace(&route.request_headers, name);
        sender.withholds(name)
            || route.iter().any(is_replaced)
            || rivals.iter().any(is_replaced) && !fields::among(name, &["cookie", "authorization"])
    };
    let (mut withholds, mut overrides_method, mut may_name_site) = (false, false, false);
    let has_edits = route
        .iter()
        .chain(&rivals)
        .any(|route| !edits::are_empty(&route.request_headers));
    let needs_a_look = has_edits || fields.any_line(forwarding::is_notable);
    for (name, _) in fields::split(if needs_a_look { fields.lines() } else { &[] }) {
        withholds |= is_withheld(name);
        overrides_method |= lookup::overrides_method(name) && !is_withheld(name);
        may_name_site |= forwarding::may_name_site(name);
    }
    let forwarded: Option<Fields> = withholds.then(|| {
        fields
            .iter()
            .filter(|(name, _)| !is_withheld(name))
            .collect()
    });

    let passed = forwarded.as_ref().unwrap_or(fields);
    let (extra, is_rerouted) = match may_name_site {
        true => (
            forwarding::key_part(passed, url, client.secure),
            is_rerouted(config, passed, url, index),
        ),
        false => (Vec::new(), false),
    };
    let believed: Option<Fields> =
        (withholds && route.is_some_and(|route| !route.key.headers.is_empty())).then(|| {
            fields
                .iter()
                .filter(|(name, _)| !sender.withholds(name))
                .collect()
        });
    let rules = route.map(|route| &route.key);
    let cache_key = key::build(
        url,
        believed.as_ref().unwrap_or(fields),
        rules,
        client.secure,
        extra,
    );
    let bypasses = overrides_method
        || is_rerouted
        || !rivals.is_empty()
        || route.is_some_and(|route| bypasses(route, fields));
    Routed {
        route: index,
        treatment: if bypasses {
            Treatment::Bypass
        } else {
            Treatment::Cache
        },
        key_fit: if *cache_key.text == *url.as_str() {
            KeyFit::Exact
        } else {
            KeyFit::Altered
        },
        cache_key,
        sender,
        client_address: client.address,
        forwarded,
    }
}

/// Whether a field has the origin serve a path that is, or may be, another route's.
fn is_rerouted(config: &Config, fields: &Fields, url: &Url, chosen: Option<usize>) -> bool {
    forwarding::other_targets(fields, url).any(|target| {
        let other = str::from_utf8(target)
            .ok()
            .and_then(|target| Url::of_request(url.host(), target, false));
        other.zip(chosen).is_none_or(|(other, chosen)| {
            matching::find(&config.routes, &other) != Some(chosen)
                || !matching::rivals(&config.routes, &other, chosen).is_empty()
        })
    })
}

#[inline]
fn bypasses(route: &Route, fields: &Fields) -> bool {
    let has_cookie = |name: &String| {
        fields
            .cookies()
            .any(|cookie| key::may_hold_cookie(cookie, name))
    };
    route.bypass
        || route
            .bypass_headers
            .iter()
            .any(|name| fields.spelled_like(name).next().is_some())
        || route.bypass_cookies.iter().any(has_cookie)
}

/// The key of a request for `url` that has no fields.
pub fn plain_key(route: Option<&Route>, url: &Url, secure: bool) -> CacheKey {
    key::build(
        url,
        &Fields::default(),
        route.map(|route| &route.key),
        secure,
        Vec::new(),
    )
}

pub fn overrides(route: &Route) -> Overrides {
    Overrides {
        lifetimes: Lifetimes {
            forced: route.lifetime,
            default: route.default_lifetime,
        },
        // A cookie that no client is given is no one's.
        set_cookie: route.overrides.contains(&Override::SetCookie)
            || route
                .response_headers
                .remove
                .contains(&::http::header::SET_COOKIE),
    }
}
