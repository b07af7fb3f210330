//! Watching the model files. They are read and checked on a thread of their own, so the policy thread
//! only swaps them in.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rlcache_core::model::{self, Watcher};

use super::inbox::Inbox;
use crate::metrics::METRICS;

const INTERVAL: Duration = Duration::from_millis(200);

/// Returns once the files that exist now are in use or refused.
pub fn watch(paths: &[PathBuf], inbox: &Arc<Inbox>) -> Result<()> {
    for path in paths.iter().filter(|path| !path.exists()) {
        log::warn!(
            "there is no model at {} yet; it will be loaded when it appears",
            path.display()
        );
    }
    let mut watcher = Watcher::new(paths.iter().cloned());
    poll(&mut watcher, inbox);
    let awaited = futures::executor::block_on(inbox.ask(|policy| {
        policy.reporter.models(&policy.engine);
        policy.engine.awaited_model()
    }));
    if let Some(policy) = awaited.flatten() {
        log::warn!("{policy} is idle until --model gives it a model");
    }
    model::observe_inference(|rows, time| {
        // Checking a new file runs it too, but decides nothing.
        if std::thread::current().name() == Some("policy") {
            METRICS.batch_size.observe(rows as f64);
            METRICS.inference_seconds.observe(time.as_secs_f64());
        }
    });
    if !paths.is_empty() {
        let inbox = inbox.clone();
        std::thread::Builder::new()
            .name("models".into())
            .spawn(move || {
                loop {
                    std::thread::sleep(INTERVAL);
                    poll(&mut watcher, &inbox);
                }
            })?;
    }
    Ok(())
}

fn poll(watcher: &mut Watcher, inbox: &Inbox) {
    for (path, model) in watcher.poll() {
        inbox.call(move |policy| {
            let info = model.and_then(|model| {
                let info = model.info().clone();
                policy.install(model).map(|()| info)
            });
            match &info {
                Ok(info) => {
                    log::info!(
                        "loaded the {} model {} from {}",
                        info.policy,
                        info.id,
                        path.display()
                    );
                    if !policy.engine.models().any(|used| used.policy == info.policy) {
                        log::warn!(
                            "{} is not used, since the settings or another model choose another policy for its job; train a model for that policy with --policy",
                            path.display()
                        );
                    }
                    policy
                        .reporter
                        .sources
                        .insert(info.policy.to_string(), (info.id.to_string(), path));
                    policy.reporter.models(&policy.engine);
                }
                Err(error) => log::error!(
                    "refused the model {} and kept the old one: {error:#}",
                    path.display()
                ),
            }
            METRICS
                .model_reloads
                .with_label_values(&[if info.is_ok() { "loaded" } else { "refused" }])
                .inc();
        });
    }
}
