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
use steps::{Response, Settings, Step};
use tallyhook_store::Action;
use world::World;

/// Its own, so that the walks' keys can be listed quickly.
static REDIS: LazyLock<OwnRedis> = LazyLock::new(|| OwnRedis::start("appendfsync no"));

/// Reading every log takes much longer than a step.
const READ_LOGS_EVERY: usize = 6;

/// Returns the numbers that were sent.
#[tokio::main(flavor = "current_thread")]
async fn walk(steps: &[Step], postgres: Option<&OwnPostgres>) -> Vec<u64> {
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
    let sent = std::mem::take(&mut world.sent);
    world.clean_up(postgres).await;
    sent
}

/// The second replay runs out of room, so what the first made pending has to wait for it, and new events for both.
#[test]
fn new_events_do_not_overtake_two_replays_in_order() {
    let settings = Settings { ordered: true, batched: false, rate_limited: false };
    let polls = |count| vec![Step::Poll { responses: vec![Response::Accepts], requests: 1 }; count];
    let publish = |count, bytes| Step::Publish { tenant: 0, count, bytes };
    let replay = |from, length| Step::Replay { sub: 0, status: None, from, length };
    let mut steps = vec![Step::Subscribe { tenant: 0, settings }];
    for _ in 0..4 {
        steps.push(publish(3, 1500));
        steps.extend(polls(4));
    }
    steps.extend([replay(11, 1), replay(1, 9), publish(1, 0)]);
    steps.extend(polls(10));
    walk(&steps, None);
}

/// The first replay's delivery comes after all that is pending, and holds some of the room that the second needs.
#[test]
fn new_events_do_not_overtake_a_replay_beside_one_of_a_skipped_delivery() {
    let settings = Settings { ordered: true, batched: false, rate_limited: false };
    let polls = |count| vec![Step::Poll { responses: vec![Response::Accepts], requests: 1 }; count];
    let publish = |count| Step::Publish { tenant: 0, count, bytes: 1500 };
    let replay = |from, length| Step::Replay { sub: 0, status: None, from, length };
    let control = |action| Step::Control { sub: 0, action };
    let mut steps = vec![Step::Subscribe { tenant: 0, settings }];
    for _ in 0..4 {
        steps.push(publish(3));
        steps.extend(polls(4));
    }
    steps.extend([control(Action::Pause), publish(8), replay(19, 1), replay(1, 9), control(Action::Resume)]);
    steps.extend(polls(10));
    let again = walk(&steps, None).split_off(12);
    assert!(again.is_sorted() && again.starts_with(&one_to(10)) && again.ends_with(&[19, 20]), "{again:?}");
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
