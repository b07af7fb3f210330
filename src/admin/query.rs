//! Reads the query strings of `/purge` and `/explain`.

use std::string::FromUtf8Error;

use percent_encoding::{CONTROLS, percent_decode_str, percent_encode};

use crate::proxy::{Purge, Target};

pub fn purge(query: &str) -> Result<Purge, String> {
    let (mut targets, mut soft) = (Vec::new(), false);
    for (name, value) in pairs(query) {
        match (name, value.as_str()) {
            ("url" | "prefix" | "tag", "") => return Err(format!("{name} is empty")),
            ("url", _) => targets.push(Target::Url(as_url(&value))),
            ("prefix", _) => targets.push(Target::Prefix(as_url(&value))),
            ("tag", _) => targets.push(Target::Tag(value)),
            ("soft", "1" | "true") => soft = true,
            ("soft", "0" | "false") => soft = false,
            ("soft", _) => return Err("soft must be 1 or 0".to_owned()),
            _ => return Err(unknown(name)),
        }
    }
    match <[Target; 1]>::try_from(targets) {
        Ok([target]) => Ok(Purge { target, soft }),
        Err(_) => Err("give exactly one of url=, prefix= and tag=".to_owned()),
    }
}

pub fn explain(query: &str) -> Result<String, String> {
    let mut url = Err("give url=".to_owned());
    for (name, value) in pairs(query) {
        match name {
            "url" => url = Ok(as_url(&value)),
            _ => return Err(unknown(name)),
        }
    }
    url
}

/// A `+` stays a `+`: unlike a form's values, URLs and tags have plus signs and no spaces.
fn pairs(query: &str) -> impl Iterator<Item = (&str, String)> {
    query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            // Bytes that are not UTF-8 were escaped in the URL itself.
            let decoded = String::from_utf8(percent_decode_str(value).collect());
            let escaped =
                |error: FromUtf8Error| percent_encode(error.as_bytes(), CONTROLS).to_string();
            (name, decoded.unwrap_or_else(escaped))
        })
}

/// No request has a bare space, so one here is a `%20` that the caller did not escape twice.
fn as_url(value: &str) -> String {
    value.replace(' ', "%20")
}

fn unknown(name: &str) -> String {
    format!("unknown parameter {name:?}; if it is part of the URL, percent-encode the URL")
}
