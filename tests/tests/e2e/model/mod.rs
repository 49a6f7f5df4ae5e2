//! Generated walks through every transition, straight against the scripts in real Redis and PostgreSQL. A walk that
//! fails is shrunk. For a long run, set `PROPTEST_CASES` and `PROPTEST_RNG_SEED`.
//!
//! A new transition joins as a `Step`; a new kind of key must be given its account in `books.rs`.

mod books;
mod guarantees;
mod steps;
mod world;

use crate::prelude::*;
use proptest::{prelude::*, test_runner::RngSeed};
use std::sync::LazyLock;
use steps::Step;
use world::World;

/// Its own, so that the walks' keys can be listed quickly.
static REDIS: LazyLock<OwnRedis> = LazyLock::new(|| OwnRedis::start("appendfsync no"));

/// Reading every log takes much longer than a step.
const READ_LOGS_EVERY: usize = 6;

/// Takes the same steps in two worlds, of which one has its fast paths turned off.
#[tokio::main(flavor = "current_thread")]
async fn walk(steps: &[Step], postgres: Option<&OwnPostgres>) {
    let start = Timestamp::now();
    let mut fast = World::new(Rig::on("", &REDIS.url()), postgres, start).await;
    let mut general = World::new(Rig::on("", &REDIS.url()), postgres, start).await;
    general.turn_fast_paths_off();
    for (index, step) in steps.iter().enumerate() {
        fast.take(step).await;
        general.take(step).await;
        books::check(&fast).await;
        assert_eq!(fast.outline().await, general.outline().await, "the fast paths differ after {step:?}");
        if index % READ_LOGS_EVERY == 0 {
            guarantees::check_logs(&fast).await;
        }
    }
    fast.drain().await;
    guarantees::check_logs(&fast).await;
    guarantees::check_nothing_was_lost(&fast);
    books::check(&fast).await;
    fast.delete_everything().await;
    books::check_nothing_is_left(&fast);
    fast.clean_up(postgres).await;
    general.clean_up(postgres).await;
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 20,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_time: 120_000,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn in_redis(steps in steps::walk()) {
        walk(&steps, None);
    }

    #[test]
    fn archived(steps in steps::walk()) {
        walk(&steps, Some(&POSTGRES));
    }
}
