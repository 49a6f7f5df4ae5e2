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

#[tokio::main(flavor = "current_thread")]
async fn walk(steps: &[Step], postgres: Option<&OwnPostgres>) {
    let mut world = World::new(Rig::on("", &REDIS.url()), postgres, Timestamp::now()).await;
    for (index, step) in steps.iter().enumerate() {
        world.take(step).await;
        books::check(&world).await;
        if index % READ_LOGS_EVERY == 0 {
            guarantees::check_logs(&world).await;
        }
    }
    world.drain().await;
    guarantees::check_logs(&world).await;
    guarantees::check_nothing_was_lost(&world);
    books::check(&world).await;
    world.delete_everything().await;
    books::check_nothing_is_left(&world);
    world.clean_up(postgres).await;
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
