//! The harness: real servers on loopback, real `tallyhook` processes, and receivers to send to.
// A harness that cannot do its job should stop the test where it stands.
#![allow(clippy::unwrap_used)]

pub mod amqp;
pub mod api;
pub mod browser;
pub mod chaos;
pub mod churn;
pub mod dns;
pub mod embedded;
pub mod hostile;
pub mod ledger;
pub mod miscounts;
pub mod outbox;
pub mod postgres;
pub mod proxy;
pub mod rig;
pub mod sentinel;
pub mod servers;
pub mod siege;
pub mod sink;
pub mod tls;

pub use api::{Api, Sub};
pub use browser::Browser;
pub use rig::{Node, Rig};
pub use sink::{Hit, Reply, Sink};

use std::time::{Duration, Instant};

/// Generous: it only bounds how long a failing test takes. While fixing one, build with `PATIENCE_SECONDS=20`.
pub const PATIENCE: Duration = match option_env!("PATIENCE_SECONDS") {
    Some(text) if let Ok(seconds) = u64::from_str_radix(text, 10) => Duration::from_secs(seconds),
    _ => Duration::from_secs(180),
};

/// Polls until `look` gives something.
pub async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        breathe(began).await;
    }
}

/// The pause between two looks, which grows with the wait.
async fn breathe(began: Instant) {
    tokio::time::sleep((began.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(100))).await;
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}
