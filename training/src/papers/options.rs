//! The flags of the papers' policies.

use anyhow::{Result, ensure};
use jiff::SignedDuration;
use rlcache_core::policy::learned::deepchunk::CHUNK_SIZES;
use rlcache_core::policy::learned::tqc::MAX_SLOTS;
use rlcache_core::size;

use super::deepref::Architecture;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "papers")]
#[command(next_help_heading = "drlcache, deepchunk, deepref and tqc")]
pub struct Options {
    /// How many decisions a Q-network trains on [default: 20000 to 40000, by policy]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1000..))]
    pub decisions: Option<u64>,

    /// deepchunk: the size of a chunk [default: 1MiB, or less for small objects]
    #[arg(long, value_name = "SIZE", value_parser = chunk_size)]
    pub chunk_size: Option<u64>,

    /// deepchunk: bytes a second from the origin, for one download
    #[arg(long, value_name = "SIZE", default_value = "1.5MiB", value_parser = rate)]
    pub origin_rate: u64,

    /// deepchunk: bytes a second to a viewer
    #[arg(long, value_name = "SIZE", default_value = "15MiB", value_parser = rate)]
    pub client_rate: u64,

    /// deepchunk: bytes a second that a player consumes
    #[arg(long, value_name = "SIZE", default_value = "3MiB", value_parser = rate)]
    pub play_rate: u64,

    /// deepref: the kind of Q-network
    #[arg(long, value_name = "KIND", value_enum, default_value_t = Architecture::Dqn)]
    pub q_network: Architecture,

    /// deepref: the weight of a prefetch's cost. Raise it for fewer and surer prefetches
    #[arg(long, value_name = "WEIGHT", default_value_t = 2.0, value_parser = price)]
    pub prefetch_price: f32,

    /// tqc: the time after which traffic repeats, such as 168h for a week
    #[arg(long, value_name = "TIME", default_value = "24h")]
    pub period: SignedDuration,

    /// tqc: the number of time slots in a period
    #[arg(long, value_name = "N", default_value_t = 24,
          value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    pub slots: u32,

    /// tqc: the largest share of the cache to reserve
    #[arg(long, value_name = "SHARE", default_value_t = 0.8, value_parser = reserve)]
    pub reserve: f64,
}

impl Default for Options {
    fn default() -> Self {
        #[derive(clap::Parser)]
        struct Flags {
            #[command(flatten)]
            options: Options,
        }
        <Flags as clap::Parser>::parse_from([""]).options
    }
}

fn chunk_size(text: &str) -> Result<u64> {
    let bytes = size::parse(text)?;
    let (least, most) = (
        size::format(*CHUNK_SIZES.start()),
        size::format(*CHUNK_SIZES.end()),
    );
    ensure!(
        CHUNK_SIZES.contains(&bytes),
        "a chunk must be from {least} to {most}"
    );
    Ok(bytes)
}

fn rate(text: &str) -> Result<u64> {
    let bytes = size::parse(text)?;
    ensure!(bytes > 0, "a rate must be above zero");
    Ok(bytes)
}

fn price(text: &str) -> Result<f32> {
    let price = text.parse()?;
    ensure!(
        (0.0..6.0).contains(&price),
        "the price must be from 0 to below 6, where no prefetch pays"
    );
    Ok(price)
}

fn reserve(text: &str) -> Result<f64> {
    let share = text.parse()?;
    ensure!(
        share > 0.0 && share < 1.0,
        "the share must be between 0 and 1, such as 0.5"
    );
    Ok(share)
}
