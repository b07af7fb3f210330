//! What the cluster keeps in Redis: one stream of purges, the nodes that follow it, and each one's place.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};
use redis::streams::{
    StreamId, StreamMaxlen, StreamRangeReply, StreamReadOptions, StreamReadReply,
};
use redis::{Client, Commands, Connection};

use crate::http::purging::{Expression, Purge, Target};

const STREAM: &str = "rlcache:purges";
const NODES: &str = "rlcache:nodes";
const VERSION: &str = "1";
/// The stream keeps at least this many purges.
pub const LENGTH: usize = 100_000;
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a read waits for a purge, and so how often a node reports its place.
const BLOCK_MILLISECONDS: usize = 500;
/// A node that has not reported for this long is down, or cut off from Redis.
const PLACE_MILLISECONDS: u64 = 1500;
pub const BATCH: usize = 500;

/// The ID of a stream entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub milliseconds: u64,
    pub sequence: u64,
}

impl FromStr for Place {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (milliseconds, sequence) = text.split_once('-').context("not a stream ID")?;
        Ok(Self {
            milliseconds: milliseconds.parse()?,
            sequence: sequence.parse()?,
        })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.milliseconds, self.sequence)
    }
}

pub struct Entry {
    pub place: Place,
    /// The process that sent it.
    pub sender: Option<u64>,
    /// `None` if this version cannot read it.
    pub purge: Option<Purge>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// It has reported.
    Alive,
    /// It has answered a probe, and does not report.
    CutOff,
    /// It has signed off, or was found to be down.
    Left,
}

impl Presence {
    fn value(self) -> &'static str {
        match self {
            Self::Alive => "alive",
            Self::CutOff => "cut-off",
            Self::Left => "left",
        }
    }

    fn of(value: &str) -> Self {
        let mut others = [Self::CutOff, Self::Left].into_iter();
        others.find(|it| it.value() == value).unwrap_or(Self::Alive)
    }
}

/// What was last heard of a node.
#[derive(Clone, Copy)]
pub struct Word {
    pub presence: Presence,
    pub lasts: Duration,
}

impl Word {
    /// A node that was alive is not taken to have left for a silence shorter than this.
    pub const LIFETIME: Duration = Duration::from_secs(60);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    No,
    Briefly,
}

/// A purge as the stream's fields. A compiled pattern would take hundreds of times their memory.
pub struct Message(Vec<(&'static str, String)>);

impl Message {
    pub fn of(purge: &Purge) -> Self {
        let target: &[(&str, &str)] = match &purge.target {
            Target::Url(url) => &[("url", url)],
            Target::Prefix(prefix) => &[("prefix", prefix)],
            Target::Tag(tag) => &[("tag", tag)],
            Target::UrlPattern { host, target } => &[
                ("host_pattern", host.as_str()),
                ("target_pattern", target.as_str()),
            ],
            Target::TagPattern(tag) => &[("tag_pattern", tag.as_str())],
        };
        let soft = ("soft", if purge.soft { "1" } else { "0" });
        let fields = std::iter::once(&soft).chain(target);
        Self(fields.map(|&(name, value)| (name, value.into())).collect())
    }
}

/// A connection that is made when it is needed, and again when it has gone bad.
pub struct Kept {
    client: Client,
    stream: Option<Stream>,
}

impl Kept {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            stream: None,
        }
    }

    pub fn ask<T>(&mut self, call: impl Fn(&mut Stream) -> Result<T>) -> Result<T> {
        if let Some(Ok(answer)) = self.stream.as_mut().map(&call) {
            return Ok(answer);
        }
        self.stream = None;
        let mut stream = Stream::connect(&self.client)?;
        let answer = call(&mut stream)?;
        self.stream = Some(stream);
        Ok(answer)
    }
}

pub struct Stream(Connection);

impl Stream {
    pub fn connect(client: &Client) -> Result<Self> {
        let connection = client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self(connection))
    }

    pub fn append(&mut self, sender: u64, message: &Message) -> Result<Place> {
        let sender = sender.to_string();
        let own = message.0.iter().map(|(name, value)| (*name, &**value));
        let fields: Vec<_> = [("v", VERSION), ("sender", &sender)]
            .into_iter()
            .chain(own)
            .collect();
        let id: String = self
            .0
            .xadd_maxlen(STREAM, StreamMaxlen::Approx(LENGTH), "*", &fields)?;
        id.parse()
    }

    /// Up to [`BATCH`] entries that follow `place`.
    pub fn after(&mut self, place: Place, wait: Wait) -> Result<Vec<Entry>> {
        let mut options = StreamReadOptions::default().count(BATCH);
        if wait == Wait::Briefly {
            options = options.block(BLOCK_MILLISECONDS);
        }
        let reply: Option<StreamReadReply> =
            self.0
                .xread_options(&[STREAM], &[place.to_string()], &options)?;
        let streams = reply.into_iter().flat_map(|reply| reply.keys);
        streams
            .flat_map(|stream| stream.ids)
            .map(|raw| entry(&raw))
            .collect()
    }

    /// The newest entry's place, or the default if there is none.
    pub fn end(&mut self) -> Result<Place> {
        let reply: StreamRangeReply = self.0.xrevrange_count(STREAM, "+", "-", 1)?;
        reply
            .ids
            .first()
            .map_or(Ok(Place::default()), |raw| raw.id.parse())
    }

    pub fn has(&mut self, place: Place) -> Result<bool> {
        let reply: StreamRangeReply =
            self.0
                .xrange(STREAM, place.to_string(), place.to_string())?;
        Ok(!reply.ids.is_empty())
    }

    pub fn len(&mut self) -> Result<usize> {
        Ok(self.0.xlen(STREAM)?)
    }

    pub fn report(&mut self, node: SocketAddr, place: Place) -> Result<()> {
        let mut report = redis::pipe();
        report.sadd(NODES, node.to_string()).pset_ex(
            place_key(node),
            place.to_string(),
            PLACE_MILLISECONDS,
        );
        report.set_ex(
            heard_key(node),
            Presence::Alive.value(),
            Word::LIFETIME.as_secs(),
        );
        Ok(report.exec(&mut self.0)?)
    }

    /// The nodes that have reported, and have not been found to be down since.
    pub fn nodes(&mut self) -> Result<BTreeSet<SocketAddr>> {
        let names: Vec<String> = self.0.smembers(NODES)?;
        Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
    }

    /// The last word of each. `None` if that is too old, or Redis has lost it.
    pub fn words(&mut self, nodes: &BTreeSet<SocketAddr>) -> Result<Vec<Option<Word>>> {
        if nodes.is_empty() {
            return Ok(Vec::new());
        }
        // A word must not change between its value and its time.
        let mut questions = redis::pipe();
        questions.atomic();
        for &node in nodes {
            questions.get(heard_key(node)).pttl(heard_key(node));
        }
        let answers: Vec<(Option<String>, i64)> = questions.query(&mut self.0)?;
        let word = |(value, milliseconds): (Option<String>, i64)| {
            Some(Word {
                presence: Presence::of(&value?),
                lasts: Duration::from_millis(milliseconds.try_into().ok()?).min(Word::LIFETIME),
            })
        };
        Ok(answers.into_iter().map(word).collect())
    }

    pub fn set_word(&mut self, node: SocketAddr, word: Word) -> Result<()> {
        let (value, milliseconds) = (word.presence.value(), word.lasts.as_millis() as u64);
        Ok(self.0.pset_ex(heard_key(node), value, milliseconds)?)
    }

    pub fn note(&mut self, node: SocketAddr, presence: Presence) -> Result<()> {
        let lasts = Word::LIFETIME;
        self.set_word(node, Word { presence, lasts })
    }

    /// Strikes off a node that has been found to be gone. The word comes first, or another node
    /// could list it again in between.
    pub fn forget(&mut self, node: SocketAddr) -> Result<()> {
        self.note(node, Presence::Left)?;
        self.unlist(node)
    }

    pub fn list(&mut self, node: SocketAddr) -> Result<()> {
        Ok(self.0.sadd(NODES, node.to_string())?)
    }

    /// Unless its last word is that it has left, the other nodes list it again.
    pub fn unlist(&mut self, node: SocketAddr) -> Result<()> {
        Ok(self.0.srem(NODES, node.to_string())?)
    }

    /// `None` if it has not reported lately.
    pub fn place_of(&mut self, node: SocketAddr) -> Result<Option<Place>> {
        let reported: Option<String> = self.0.get(place_key(node))?;
        reported.map(|text| text.parse()).transpose()
    }
}

fn place_key(node: SocketAddr) -> String {
    format!("rlcache:node:{node}")
}

fn heard_key(node: SocketAddr) -> String {
    format!("rlcache:heard:{node}")
}

fn entry(raw: &StreamId) -> Result<Entry> {
    let field = |name| raw.get::<String>(name);
    let pattern = |name| Expression::new(&field(name)?).ok();
    let target = (field("url").map(Target::Url))
        .or_else(|| field("prefix").map(Target::Prefix))
        .or_else(|| field("tag").map(Target::Tag))
        .or_else(|| pattern("tag_pattern").map(Target::TagPattern))
        .or_else(|| {
            Some(Target::UrlPattern {
                host: pattern("host_pattern")?,
                target: pattern("target_pattern")?,
            })
        })
        .filter(|_| field("v").as_deref() == Some(VERSION));
    let soft = field("soft").as_deref() == Some("1");
    Ok(Entry {
        place: raw.id.parse()?,
        sender: raw.get("sender"),
        purge: target.map(|target| Purge { target, soft }),
    })
}
