//! The loop that every background job runs in. Each round of ticks tells the jobs what there is to do.

use std::time::Duration;
use tallyhook_core::health::Part;
use tallyhook_store::Tick;
use tokio::sync::watch;

/// A little more than the time between two rounds, for a job that must leave no pause between its passes.
pub(crate) const WHOLE_ROUND: Duration = Duration::from_millis(1100);
/// A little less, for one that may.
pub(crate) const TURN: Duration = Duration::from_millis(900);

const STUCK_AFTER: Duration = Duration::from_secs(30);

/// Reports how a pass ends, and meanwhile that it has not.
pub(crate) async fn watched(
    health: &Part,
    pass: impl Future<Output = Result<(), impl std::fmt::Display>>,
) -> Option<()> {
    let mut pass = std::pin::pin!(pass);
    loop {
        match tokio::time::timeout(STUCK_AFTER, pass.as_mut()).await {
            Ok(outcome) => return health.watch(outcome),
            Err(_) => health.warn("one pass has taken over 30 s, so it is stuck or has very much to do"),
        }
    }
}

/// Runs `pass` after each round of ticks. A failed pass is logged, and the loop goes on.
pub(crate) async fn each_round<E: std::fmt::Display, F: Future<Output = Result<(), E>>>(
    mut rounds: watch::Receiver<Vec<Tick>>,
    name: &'static str,
    pass: impl Fn(Vec<Tick>) -> F,
) {
    let health = Part::new(name);
    while rounds.changed().await.is_ok() {
        let ticks = rounds.borrow_and_update().clone();
        // With none, Redis is away, and the clock has said so.
        if !ticks.is_empty() {
            watched(&health, Box::pin(pass(ticks))).await;
        }
    }
}
