//! Ends a process that has been told to stop and is stuck, as on a full pipe or a hung disk.
//!
//! It has a thread of its own, and neither logs nor touches a file.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use tokio::time::{sleep, timeout};

use super::RELEASE_PATIENCE;
use super::signals::Signals;
use crate::proxy::Proxy;

/// The time that an orderly stop has beyond its limits, and after a second signal.
const GRACE: Duration = Duration::from_secs(3);

/// The proxy is put in the cell once it has started.
pub fn start() -> Result<Arc<OnceLock<Arc<Proxy>>>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mut signals = runtime.block_on(async { Signals::catch() })?;
    let cell = Arc::new(OnceLock::<Arc<Proxy>>::new());
    let proxy = cell.clone();
    let watch = async move {
        signals.stop().await;
        let drain = proxy
            .get()
            .map_or(Duration::ZERO, |proxy| proxy.config().limits.drain_timeout);
        timeout(
            drain.saturating_add(RELEASE_PATIENCE + GRACE),
            signals.stop(),
        )
        .await
        .ok();
        sleep(GRACE).await;
        // SAFETY: it ends the process without running anything that could block.
        unsafe { libc::_exit(1) }
    };
    std::thread::Builder::new()
        .name("watchdog".into())
        .spawn(move || runtime.block_on(watch))?;
    Ok(cell)
}
