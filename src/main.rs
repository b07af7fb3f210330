//! rlcache: an HTTP caching reverse proxy that learns what is worth caching.

mod acme;
mod admin;
mod allocator;
mod clock;
mod cluster;
mod commands;
mod compress;
mod config;
mod demo;
mod downstream;
#[cfg(test)]
mod fuzz;
mod http;
mod metrics;
mod pem;
mod per_thread;
mod prefetch;
mod processor_cache;
mod proxy;
mod rules;
mod server;
mod store;
mod throttle;
mod upstream;
mod wire;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use config::{Config, Flags};

/// Pingora logs every client's mistakes as errors, which would let a client fill the log.
const DEFAULT_LOG_FILTER: &str = "warn,rlcache=info,pingora=off";

/// An HTTP caching reverse proxy that learns what is worth caching
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    flags: Flags,
    /// Check the configuration and exit
    #[arg(long)]
    check: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Remove objects from a running proxy by URL, prefix or tag
    Purge(commands::purge::Options),
    /// Request the URLs of a list or an access log through a running proxy
    Warm(commands::warm::Options),
    /// Say which route a request takes, whether its URL is cached, and why
    Explain(commands::explain::Options),
    /// Show the loop of serving, training and reloading on made-up traffic
    Demo(demo::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let log_settings = env_logger::Env::new().filter_or("RLCACHE_LOG", DEFAULT_LOG_FILTER);
    env_logger::Builder::from_env(log_settings)
        .format_target(false)
        .init();
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rlcache: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Some(Command::Purge(options)) => commands::purge::run(options),
        Some(Command::Warm(options)) => commands::warm::run(options),
        Some(Command::Explain(options)) => commands::explain::run(options),
        Some(Command::Demo(options)) => demo::run(options),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "rlcache", &mut script);
            commands::print(&String::from_utf8(script)?)
        }
        None => {
            let config = Config::load(&cli.flags)?;
            allocator::tune(config.cache_size);
            if let Some(library) = &config.onnx_runtime {
                rlcache_core::model::use_onnx_runtime(library)?;
            }
            if cli.check {
                commands::check::run(&config)
            } else {
                server::run(&cli.flags, config)
            }
        }
    }
}
