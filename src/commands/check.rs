//! `rlcache --check`: what remains to be checked once the configuration has loaded.

use anyhow::{Context, Result};
use rlcache_core::{model::Model, policy::Engine};

use crate::config::Config;

pub fn run(config: &Config) -> Result<()> {
    let mut engine = Engine::new(&crate::store::policy_settings(config))?;
    for path in &config.models {
        if path.exists() {
            engine
                .install(Model::load(path)?)
                .with_context(|| format!("cannot use the model {}", path.display()))?;
        } else {
            log::warn!(
                "there is no model at {} yet; the proxy would watch for one",
                path.display()
            );
        }
    }
    if config.disk_dir.is_some() {
        super::print(&format!(
            "{}\n",
            crate::store::disk_memory_use(config.cache_size, config.disk_size)
        ))?;
    }
    super::print("the configuration is valid\n")
}
