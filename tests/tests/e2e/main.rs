//! End-to-end tests: real processes, real RabbitMQ, Redis and PostgreSQL. One binary, so that it links once.
#![allow(clippy::unwrap_used)]

/// Runs each of these tests, which take a rig, with Redis alone and with an archive.
macro_rules! with_and_without_archive {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::prelude::*;

            #[tokio::test]
            async fn in_redis() {
                super::$test(Rig::new()).await;
            }

            #[tokio::test]
            async fn archived() {
                super::$test(Rig::new().archived_in(&POSTGRES)).await;
            }
        }
    )*};
}

mod all_tenants;
mod api;
mod archive;
mod archive_faults;
mod archive_loss;
mod audit;
mod background;
mod bad_input;
mod batching;
mod bulk;
mod catalog;
mod charges;
mod commands;
mod credentials;
mod dev;
mod dialects;
mod endpoints;
mod erasure;
mod events;
mod failing;
mod faults;
mod feed_only;
mod flat_reads;
mod flow;
mod frozen_copies;
mod history;
mod holes;
mod input;
mod isolation;
mod jobs;
mod keys;
mod management;
mod memory;
mod model;
mod moving;
mod names;
mod neighbours;
mod odd_endpoints;
mod odd_publishers;
mod operating;
mod outages;
mod outbox;
mod permissions;
mod pipeline;
mod portal;
mod providers;
mod rebuilding;
mod receiver_cases;
mod receiving;
mod released;
mod runs;
mod scaling;
mod shares;
mod startup;
mod svix;
mod svix_clients;
mod tenancy;
mod tight;
mod tokens;
mod trimming;
mod upgrade;
mod upgrade_archived;
mod usage;
mod vendors_clients;

mod prelude {
    pub use rustix::process::Signal;
    pub use serde_json::{Value, json};
    pub use std::time::{Duration, Instant};
    pub use tallyhook_core::{Span, Timestamp};
    pub use tallyhook_tests::{
        Hit, Reply, Rig, Sink, Sub,
        amqp::{Outgoing, counted, sized},
        api::Answer,
        eventually,
        postgres::{OwnPostgres, POSTGRES},
        rig::run,
        servers::{OwnRedis, RABBIT, new_port},
        until,
    };

    pub fn sorted(mut numbers: Vec<u64>) -> Vec<u64> {
        numbers.sort_unstable();
        numbers
    }

    pub fn one_to(last: u64) -> Vec<u64> {
        (1..=last).collect()
    }

    /// Asserts that text holds a phrase, and shows the text if not.
    #[track_caller]
    pub fn says(text: impl std::fmt::Display, phrase: &str) {
        let text = text.to_string();
        assert!(text.contains(phrase), "expected {phrase:?} in:\n{text}");
    }
}
