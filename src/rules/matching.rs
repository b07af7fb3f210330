//! How a request finds its route, and whether the origin could see it as another route's.

use std::sync::Arc;

use super::path;
use crate::config::{Route, without_port};
use crate::http::Url;
use crate::http::spelling::normal_path;

/// The index of the first route that matches.
#[inline]
pub fn find(routes: &[Arc<Route>], url: &Url) -> Option<usize> {
    if routes.first()?.matches_everything() {
        return Some(0);
    }
    let path = normal_path(url.path());
    let found = for_host(routes, url).find(|(_, route)| covers(route, &path));
    found.map(|(index, _)| index)
}

/// The routes that a purge of `url` must reckon with. Without a host, it may be any host's.
pub fn for_purge<'a>(routes: &'a [Arc<Route>], url: &Url) -> Vec<&'a Route> {
    let path = normal_path(url.path());
    let all = routes
        .iter()
        .filter(|route| url.host().is_empty() && route.host.is_some() && covers(route, &path));
    all.chain(find(routes, url).map(|index| &routes[index]))
        .map(|route| &**route)
        .collect()
}

/// The routes other than `chosen` that would apply under some other [reading](path) of the path. A
/// request that has any is not cached, since no one knows whose rules its response needs.
#[inline]
pub fn rivals<'a>(routes: &'a [Arc<Route>], url: &Url, chosen: usize) -> Vec<&'a Route> {
    if chosen == 0 && has_no_path(&routes[0]) {
        return Vec::new();
    }
    let mut candidates = Vec::new();
    for (index, route) in for_host(routes, url) {
        candidates.push((index, route));
        if has_no_path(route) {
            break;
        }
    }
    candidates.retain(|&(index, _)| index != chosen);
    if candidates.is_empty() {
        return Vec::new();
    }
    let (path, own) = (url.path(), &*routes[chosen]);
    let Some(readings) = path::lenient(path) else {
        return candidates.into_iter().map(|(_, route)| route).collect();
    };
    let (earlier, later) =
        candidates.split_at(candidates.partition_point(|&(index, _)| index < chosen));
    let mut rivals: Vec<_> = earlier.iter().map(|&(_, route)| route).collect();
    rivals.retain(|route| readings.iter().any(|reading| claims(route, own, reading)));
    if !covers(own, path) {
        let literal = path::literal(path);
        let next = later
            .iter()
            .map(|&(_, route)| route)
            .find(|route| covers(route, &literal));
        rivals.extend(next.filter(|_| !covers(own, &literal)));
    }
    rivals
}

/// Whether a lenient reading lies under a route that comes before the request's `own`.
fn claims(route: &Route, own: &Route, reading: &str) -> bool {
    let prefix = route.path.to_lowercase();
    let protects =
        route.bypass || !route.bypass_cookies.is_empty() || !route.bypass_headers.is_empty();
    if !protects {
        // An operator who has routes for both `/Docs/` and `/docs/` knows that case counts.
        return reading.starts_with(&prefix) && prefix != own.path.to_lowercase();
    }
    // Rails and Spring read `/account.css` as `/account` in another format.
    let format = reading
        .strip_prefix(prefix.trim_end_matches('/'))
        .and_then(|rest| rest.strip_prefix('.'));
    reading.starts_with(&prefix) || format.is_some_and(|format| format.matches('/').count() == 1)
}

fn has_no_path(route: &Route) -> bool {
    route.path.len() <= 1
}

fn covers(route: &Route, path: &str) -> bool {
    has_no_path(route) || path.starts_with(&route.path)
}

fn for_host<'a>(routes: &'a [Arc<Route>], url: &Url) -> impl Iterator<Item = (usize, &'a Route)> {
    let host = without_port(url.host()).trim_end_matches('.');
    let routes = routes.iter().map(|route| &**route).enumerate();
    routes.filter(move |(_, route)| {
        route
            .host
            .as_ref()
            .is_none_or(|pattern| host_matches(pattern, host))
    })
}

fn host_matches(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(domain) => {
            let tail = host
                .len()
                .checked_sub(domain.len())
                .and_then(|at| host.get(at..));
            tail.is_some_and(|tail| tail.eq_ignore_ascii_case(domain))
        }
        None => pattern.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_subdomains_only() {
        assert!(host_matches("*.a.test", "x.y.A.test"));
        assert!(!host_matches("*.a.test", "a.test"));
        assert!(!host_matches("*.a.test", "xa.test"));
        assert!(!host_matches("*.a.test", "ééééé"));
    }
}
