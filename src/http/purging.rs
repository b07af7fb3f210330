//! What a `PURGE` or `BAN` asks for, in the dialects that applications speak to Varnish and nginx.
//!
//! Where a request can be read in two ways, it gets the reading that purges more: that costs only a miss.

use std::sync::Arc;

use ::http::Method;
use regex_automata::{meta::Regex, nfa::thompson::WhichCaptures, util::syntax};

use super::Request;
use super::fields::among;

const METHODS: [&str; 5] = ["PURGE", "BAN", "PURGEKEYS", "PURGETAGS", "URIBAN"];
/// Magento's and API Platform's fields, which are always expressions.
const TAG_EXPRESSIONS: [&str; 2] = ["x-magento-tags-pattern", "apiplatform-ban-regex"];
/// Beside the fields that tag a response, those that name tags to purge.
const TAG_LISTS: [&str; 3] = ["x-cache-tags-pattern", "xkey-purge", "xkey-softpurge"];
const SOFT: [&str; 2] = ["xkey-softpurge", "x-magento-purge-soft"];
/// The ways in which applications write the start and the end of one tag in a list.
const TAG_STARTS: [&str; 3] = ["(^|,)", r"(^|\s)", r"(^|\,)"];
const TAG_ENDS: [&str; 5] = ["(,|$)", r"(\s|$)", r"($|\,)", "($|,)", "(,.+)?$"];
/// What makes an expression of a value in a field that lists tags.
const SIGNS: [&str; 4] = ["(^", "(,", ".*", ")$"];
const SPECIAL: &str = r"\.+*?()|[]{}^$";
/// Of a compiled expression. A list of a thousand tags fits.
const MAX_EXPRESSION_BYTES: usize = 1 << 20;

/// A URL or prefix that begins with `/` applies to every host.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Url(String),
    Prefix(String),
    Tag(String),
    /// The objects whose host, and whose path with its query, match.
    UrlPattern {
        host: Expression,
        target: Expression,
    },
    TagPattern(Expression),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Purge {
    pub target: Target,
    /// Makes objects stale instead of removing them.
    pub soft: bool,
}

#[derive(Clone, Debug)]
pub struct Expression {
    text: Arc<str>,
    regex: Regex,
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Expression {
    pub fn new(text: &str) -> Result<Self, String> {
        // PHP's preg_quote escapes these, and here that would make them word boundaries.
        let text = text.replace(r"\<", "<").replace(r"\>", ">");
        // A search would otherwise keep a place for every group in every state.
        let config = Regex::config().which_captures(WhichCaptures::Implicit);
        let limits = config.nfa_size_limit(Some(MAX_EXPRESSION_BYTES));
        let built = Regex::builder()
            .configure(limits.utf8_empty(false))
            .syntax(syntax::Config::new().unicode(false).utf8(false))
            .build(&text);
        let regex = built.map_err(|error| match error.syntax_error() {
            Some(error) => {
                let error = error.to_string();
                let cause = error.rsplit("error: ").next().unwrap_or_default();
                format!("the pattern is not a regular expression here: {cause}")
            }
            None => "the pattern is too large; split it into several purges".to_owned(),
        })?;
        let text = text.into();
        Ok(Self { text, regex })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_match(&self, name: &[u8]) -> bool {
        self.regex.is_match(name)
    }

    /// Roughly, until it is used: searches fill tables of up to 2 MiB a thread, which a clone does not share.
    /// The library's figure leaves out about 8 KiB of its own.
    pub fn memory(&self) -> usize {
        (8 << 10) + self.regex.memory_usage()
    }
}

impl Target {
    pub fn everything() -> Self {
        Self::Prefix("/".to_owned())
    }
}

#[inline]
pub fn is_method(method: &Method) -> bool {
    METHODS.contains(&method.as_str())
}

pub fn read(request: &Request) -> Result<Vec<Purge>, String> {
    let fields = &request.fields;
    let text = |name: &str| fields.get(name).map(String::from_utf8_lossy);
    let is_ban = request.method.as_str() == "BAN";
    let (mut targets, mut names_tags) = (Vec::new(), false);
    for (name, value) in fields.iter() {
        let value = String::from_utf8_lossy(value);
        // FOSHttpCache bans by an expression in the field in which it also lists tags.
        let is_expression = among(name, &TAG_EXPRESSIONS)
            || is_ban && among(name, &["x-cache-tags"]) && !value.contains([' ', ',']);
        if is_expression || among(name, &TAG_LISTS) || super::tags::is_field(name) {
            names_tags = true;
            targets.extend(
                match is_expression || SIGNS.iter().any(|sign| value.contains(sign)) {
                    _ if value.is_empty() => Vec::new(),
                    true => tags_matching(&value)?,
                    false => tags_listed(&value),
                },
            );
        }
    }
    // Symfony's, and that of Magento's deployment tools.
    if fields.has("clear-cache") || fields.has("x-pool") {
        targets.push(Target::everything());
    } else if names_tags || matches!(request.method.as_str(), "PURGEKEYS" | "PURGETAGS") {
        if targets.is_empty() {
            return Err("it names no tag".to_owned());
        }
    } else if ["x-url", "x-host", "x-content-type"]
        .iter()
        .any(|name| fields.has(name))
        && is_ban
    {
        let (host, target) = (
            text("x-host").unwrap_or_default(),
            text("x-url").unwrap_or_default(),
        );
        targets.push(urls_matching(&host, &target)?);
        // Some mean one URL by it.
        targets.extend(
            target
                .starts_with('/')
                .then(|| Target::Url(target.into_owned())),
        );
    } else {
        targets = by_target(request, text("x-purge-method").as_deref())?;
    }
    let soft = SOFT
        .iter()
        .any(|name| fields.get(name).is_some_and(|value| value != b"0"))
        && !fields.has("xkey-purge");
    Ok(targets
        .into_iter()
        .map(|target| Purge { target, soft })
        .collect())
}

/// The request's own URL, which may be a pattern.
fn by_target(request: &Request, purge_method: Option<&str>) -> Result<Vec<Target>, String> {
    let (url, target) = (request.url.as_str(), request.url.target());
    let is_pattern = request.method.as_str() == "BAN"
        || purge_method.is_some_and(|name| name.eq_ignore_ascii_case("regex"));
    let stem = target.strip_suffix(".*").or(target.strip_suffix('*'));
    let stem = stem.or(is_pattern.then_some(target));
    let has_syntax = |text: &str| {
        text.contains(['*', '\\']) || is_pattern && text.contains(['(', '[', '|', '$', '+'])
    };
    // Plugins leave the dots and question marks of a URL unescaped, so it counts as it stands too.
    let mut targets = vec![match stem {
        Some(stem) => Target::Prefix(format!(
            "{}{}",
            request.url.host(),
            if stem.is_empty() { "/" } else { stem }
        )),
        None => Target::Url(url.to_owned()),
    }];
    if has_syntax(stem.unwrap_or(target)) {
        let host = Some(request.url.host()).filter(|host| !host.is_empty());
        match urls_matching(
            &host.map_or_else(String::new, |host| format!("^{}$", regex::escape(host))),
            target,
        ) {
            Ok(pattern) => targets.push(pattern),
            Err(error) if is_pattern => return Err(error),
            Err(_) => {}
        }
    }
    Ok(targets)
}

fn matches_anything(expression: &str) -> bool {
    matches!(
        expression.trim_start_matches('^').trim_end_matches('$'),
        ".*" | ".+" | "(.*)"
    ) || matches!(expression, "" | "." | "^")
}

fn urls_matching(host: &str, target: &str) -> Result<Target, String> {
    let prefix = target
        .strip_prefix('^')
        .and_then(|rest| unescape(rest.strip_suffix(".*").unwrap_or(rest)));
    match prefix.filter(|prefix| prefix.starts_with('/') && !prefix.contains('?')) {
        _ if matches_anything(host) && matches_anything(target) => Ok(Target::everything()),
        Some(prefix) if matches_anything(host) => Ok(Target::Prefix(prefix)),
        _ => Ok(Target::UrlPattern {
            host: Expression::new(&format!("(?i){host}"))?,
            target: Expression::new(target)?,
        }),
    }
}

fn tags_listed(list: &str) -> Vec<Target> {
    let words = list.split([' ', '\t', ',', '|']);
    // A tag of `Cache-Tag` may have a space, and one of `Surrogate-Key` a comma.
    let mut tags: Vec<_> = words
        .chain(list.split(','))
        .chain(list.split(' '))
        .map(str::trim)
        .filter(|tag| !tag.is_empty())
        .collect();
    tags.sort_unstable();
    tags.dedup();
    tags.into_iter()
        .map(|tag| Target::Tag(tag.to_owned()))
        .collect()
}

/// An expression that only lists whole tags becomes those tags, which both tiers have an index of.
fn tags_matching(expression: &str) -> Result<Vec<Target>, String> {
    if matches_anything(expression) {
        return Ok(vec![Target::everything()]);
    }
    let whole = |text: &str| -> Option<Vec<String>> {
        let text = TAG_STARTS
            .iter()
            .find_map(|start| text.strip_prefix(start))?;
        let text = TAG_ENDS.iter().find_map(|end| text.strip_suffix(end))?;
        match text
            .strip_prefix('(')
            .and_then(|text| text.strip_suffix(')'))
        {
            Some(choices) => choices.split('|').map(unescape).collect(),
            None => Some(vec![unescape(text)?]),
        }
    };
    // Magento joins such groups with `|`.
    let groups = || {
        expression
            .strip_prefix('(')?
            .strip_suffix(')')?
            .split(")|(")
            .map(whole)
            .collect::<Option<Vec<_>>>()
    };
    match whole(expression).or_else(|| Some(groups()?.concat())) {
        Some(tags) => Ok(tags.into_iter().map(Target::Tag).collect()),
        None => Ok(vec![Target::TagPattern(Expression::new(expression)?)]),
    }
}

/// The one text that an expression matches, if it has nothing but escapes.
fn unescape(expression: &str) -> Option<String> {
    let (mut letters, mut text) = (expression.chars(), String::new());
    while let Some(letter) = letters.next() {
        text.push(match letter {
            '\\' => letters.next().filter(char::is_ascii_punctuation)?,
            _ if SPECIAL.contains(letter) => return None,
            _ => letter,
        });
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expression_that_is_refused_says_why() {
        let refusal = |text| Expression::new(text).unwrap_err();
        assert!(refusal("(a").ends_with("here: unclosed group"));
        assert!(refusal("a{9999}{9999}").contains("too large"));
        let tags = Vec::from_iter((0..1000).map(|tag| format!("cat_p_{tag}.")));
        let list = Expression::new(&tags.join("|")).unwrap();
        assert!(list.is_match(b"cat_p_999\xff") && !list.is_match(b"cat_c_999x"));
    }

    #[test]
    fn an_expression_that_lists_whole_tags_needs_no_search() {
        let tags = |names: &[&str]| {
            Ok(names
                .iter()
                .map(|name| Target::Tag((*name).to_owned()))
                .collect())
        };
        assert_eq!(
            tags_matching("((^|,)cat_p_1(,|$))|((^|,)cat_c(,|$))"),
            tags(&["cat_p_1", "cat_c"])
        );
        assert_eq!(
            tags_matching(r"(^|,)(post\-1|a\:b)(,|$)"),
            tags(&["post-1", "a:b"])
        );
        for open in ["cat_p", r"(^|,)cat_\d+(,|$)", "(^|,)a|b(,|$)"] {
            assert!(
                matches!(tags_matching(open).as_deref(), Ok([Target::TagPattern(_)])),
                "{open}"
            );
        }
    }
}
