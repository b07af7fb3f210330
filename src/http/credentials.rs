//! What a request says about who is asking, and which of its fields that may vouch for.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::fields::{Field, among, pair};
use super::spelling::{same_field, unescaped};
use super::{Fields, Url};

/// A field or parameter with one of these words in its name is taken to identify the client, as
/// `X-Api-Key`, `X-Auth-Token` and `X-Forwarded-User` do.
const SECRET_WORDS: [&str; 17] = [
    "apikey",
    "auth",
    "authentication",
    "authorization",
    "cert",
    "cookie",
    "credential",
    "email",
    "jwt",
    "key",
    "password",
    "principal",
    "secret",
    "session",
    "token",
    "user",
    "username",
];
/// Browsers and HTTP libraries send these for everyone.
const NOT_SECRET: [&str; 3] = ["user-agent", "sec-fetch-user", "proxy-authorization"];
/// A field with one of these words in its name may sign other fields, as RFC 9421's `Signature` does.
const SIGNATURE_WORDS: [&str; 3] = ["hmac", "sig", "signature"];
/// These schemes sign nothing. Others may: AWS's, Azure's and Hawk do.
const BEARER_SCHEMES: [&str; 3] = ["basic", "bearer", "token"];
/// These schemes sign in the connection and not the request (RFC 4559).
const CONNECTION_SCHEMES: [&str; 3] = ["ntlm", "negotiate", "kerberos"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credentials {
    None,
    /// Cookies, or a field that looks like a token. Often they identify no one, so an explicit lifetime
    /// permits sharing.
    Session,
    /// RFC 9111 §3.5.
    Authorization,
}

/// How freely the proxy may reword a request's method, conditions, range and codings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    Anonymous,
    /// It has credentials that are not known to cover anything. It is reworded only for an object that
    /// is known to be shared.
    Bearer,
    /// It is never reworded.
    Signed,
}

fn has_word(name: &[u8], words: &[&str]) -> bool {
    name.split(|byte| !byte.is_ascii_alphanumeric())
        .any(|word| among(word, words))
}

fn is_secret(name: &[u8]) -> bool {
    (has_word(name, &SECRET_WORDS) || has_word(name, &SIGNATURE_WORDS)) && !among(name, &NOT_SECRET)
}

fn secrets(request: &Fields) -> impl Iterator<Item = Field<'_>> {
    request.iter().filter(|(name, _)| is_secret(name))
}

fn schemes(request: &Fields) -> impl Iterator<Item = &[u8]> {
    request
        .all("authorization")
        .filter_map(|value| value.split(u8::is_ascii_whitespace).next())
}

impl Credentials {
    pub fn of(request: &Fields) -> Self {
        if request.has("authorization") {
            Self::Authorization
        } else if secrets(request).next().is_some() {
            Self::Session
        } else {
            Self::None
        }
    }
}

impl Signing {
    pub fn of(url: &Url, request: &Fields) -> Self {
        let query = url.query().unwrap_or_default();
        let mut parameters = query.split('&').map(|text| pair(text.as_bytes()));
        // A presigned URL for S3 or Cloud Storage lists the fields that it covers.
        let lists_fields = |(name, value): (&[u8], Option<&[u8]>)| {
            let lists = ["x-amz-signedheaders", "x-goog-signedheaders"];
            lists.iter().any(|list| same_field(name, list.as_bytes()))
                && value.is_some_and(|value| *unescaped(value) != *b"host")
        };
        if schemes(request).any(|scheme| !among(scheme, &BEARER_SCHEMES))
            || request
                .iter()
                .any(|(name, _)| has_word(name, &SIGNATURE_WORDS))
            || parameters.clone().any(lists_fields)
        {
            Self::Signed
        } else if secrets(request).next().is_some() || parameters.any(|(name, _)| is_secret(name)) {
            Self::Bearer
        } else {
            Self::Anonymous
        }
    }
}

/// A hash of a request's credentials: zero if it has none.
pub fn identity(request: &Fields) -> u64 {
    secrets(request).fold(0, |hash, (name, value)| {
        xxh3_64_with_seed(value, xxh3_64_with_seed(&name.to_ascii_lowercase(), hash))
    })
}

/// Whether the origin may from now on take every request on this connection for this client's.
#[inline]
pub fn sign_in_connection(request: &Fields) -> bool {
    schemes(request).any(|scheme| among(scheme, &CONNECTION_SCHEMES))
}
