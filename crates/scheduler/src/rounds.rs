//! The loop that every background job runs in. Each round of ticks tells the jobs what there is to do.

use std::time::Duration;
use tallyhook_core::health::Part;
use tallyhook_store::Tick;
use tokio::sync::watch;

/// A little more than the time between two rounds, for a job that must leave no pause between its passes.
pub(crate) const WHOLE_ROUND: Duration = Duration::from_millis(1100);
/// A little less, for one that may.
pub(crate) const TURN: Duration = Duration::from_millis(900);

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
            health.watch(pass(ticks).await);
        }
    }
}
