//! Following an origin's redirects to the servers that a route names.

use ::http::Method;
use percent_encoding::utf8_percent_encode;

use super::session::Session;
use crate::config::value::Value;
use crate::config::{Origin, Server};
use crate::http::credentials::Credentials;
use crate::http::fields::{self, among, push};
use crate::http::redirect::Told;
use crate::http::{Fields, Url, redirect};
use crate::rules::variables::NOT_IN_URL;
use crate::upstream::{Exchange, Failure, Payload, Request};

const MAX_REDIRECTS: usize = 5;
/// A redirect's body up to this size is read, so that its connection can be used again.
const MAX_DRAINED: u64 = 16 << 10;

/// Where a request has gone.
struct Place<'a> {
    /// A key of the configuration's origins.
    origin: &'a str,
    /// As `Host` has it.
    host: Vec<u8>,
    target: String,
}

/// The response at the end of the redirects that may be followed from this `exchange`, which `request` began.
#[inline]
pub async fn redirects(
    session: &Session,
    exchange: Box<Exchange>,
    request: &Request<'_>,
) -> Result<Box<Exchange>, Failure> {
    let may_follow =
        matches!(*request.method, Method::GET | Method::HEAD) && request.payload == Payload::None;
    if session.route().follow_redirects.is_empty() || !may_follow {
        return Ok(exchange);
    }
    Box::pin(follow(session, exchange, request)).await
}

async fn follow(
    session: &Session,
    mut exchange: Box<Exchange>,
    request: &Request<'_>,
) -> Result<Box<Exchange>, Failure> {
    let host = fields::split(&request.fields).find(|(name, _)| among(name, &["host"]));
    let mut place = Place {
        origin: &session.route().origin,
        host: host.unwrap_or_default().1.to_vec(),
        target: request.target.to_string(),
    };
    let (first, mut passed) = (exchange.server, Vec::<(Fields, Told)>::new());
    let mut told = match session.cache_request().credentials() {
        Credentials::None => Told::Everything,
        _ => Told::Credentials,
    };
    let mut lines = request.fields.clone();
    while passed.len() < MAX_REDIRECTS
        && let Some(location) =
            redirect::location(exchange.response.status, &exchange.response.fields)
        && let Some(next) = place.next(session, location)
    {
        let is_same = next.origin == place.origin;
        if !is_same {
            told = Told::Little;
        }
        fields::retain(&mut lines, 0, |name, _| {
            !redirect::is_left_behind(name) && (is_same || redirect::is_for_anyone(name))
        });
        push(&mut lines, "Host", &next.host);
        if exchange
            .response
            .framing
            .length()
            .is_some_and(|length| length <= MAX_DRAINED)
        {
            while let Ok(Some(_)) = exchange.chunk().await {}
        }
        passed.push((exchange.into_fields(), told));
        let request = Request {
            method: request.method,
            target: next.target.as_str().into(),
            fields: lines.clone(),
            payload: Payload::None,
        };
        exchange = session
            .attempts_at(next.origin)?
            .final_response(&request)
            .await?;
        place = next;
    }
    let response = &mut exchange.response;
    if !passed.is_empty()
        && redirect::location(response.status, &response.fields)
            .is_some_and(|location| !location.contains("//"))
    {
        // The client would take it to be relative to its own URL.
        return Err(Failure::Malformed);
    }
    for (redirect, told) in passed.iter().rev() {
        response.fields = redirect::merge(redirect, &response.fields, *told);
    }
    exchange.server = first;
    Ok(exchange)
}

impl Place<'_> {
    /// Where a `Location` leads from here, if the route lets the proxy go there.
    fn next<'a>(&self, session: &'a Session, location: &str) -> Option<Place<'a>> {
        let location = utf8_percent_encode(location.split('#').next()?, NOT_IN_URL).to_string();
        let origins = &session.config().origins;
        let mut listed = session
            .route()
            .follow_redirects
            .iter()
            .filter_map(|name| origins.get_key_value(name));
        let is_secure = origins.get(self.origin)?.servers.first()?.tls;
        let here = Url::of_request(str::from_utf8(&self.host).ok()?, &self.target, is_secure)?;
        let absolute = match location.split_once("//") {
            Some(("", rest)) => Some((if is_secure { "https:" } else { "http:" }, rest)),
            other => {
                other.filter(|(scheme, _)| scheme.ends_with(':') && !scheme.contains(['/', '?']))
            }
        };
        let Some((scheme, rest)) = absolute else {
            let (origin, _) = listed.find(|(name, _)| *name == self.origin)?;
            return Some(Place {
                origin,
                host: self.host.clone(),
                target: here.resolve(&location, is_secure)?.target().to_owned(),
            });
        };
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let wanted = Server::parse(&format!("{scheme}//{authority}"))
            .ok()
            .filter(|server| server.socket.is_none())?;
        // An origin writes its own URLs with the `Host` that it was sent.
        let is_here = |name: &str| {
            name == self.origin
                && authority.as_bytes().eq_ignore_ascii_case(&self.host)
                && wanted.tls == is_secure
        };
        let (origin, _) = listed.find(|(name, origin)| serves(origin, &wanted) || is_here(name))?;
        let slash = if target.starts_with('/') { "" } else { "/" };
        Some(Place {
            origin,
            host: authority.into(),
            target: format!("{slash}{target}"),
        })
    }
}

fn serves(origin: &Origin, wanted: &Server) -> bool {
    let is_named = origin.host.as_ref().is_some_and(|host| {
        host.as_bytes()
            .eq_ignore_ascii_case(wanted.authority.as_bytes())
    });
    let is_at = |server: &Server| {
        server.socket.is_none() && (&server.host, server.port) == (&wanted.host, wanted.port)
    };
    origin
        .all_servers()
        .any(|server| server.tls == wanted.tls && (is_named || is_at(server)))
}
