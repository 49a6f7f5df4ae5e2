//! End-to-end tests: real processes, real RabbitMQ and Redis. One binary, so that it links once.
#![allow(clippy::unwrap_used)]

mod api;
mod bad_input;
mod batching;
mod commands;
mod dev;
mod dialects;
mod endpoints;
mod faults;
mod flow;
mod history;
mod isolation;
mod management;
mod memory;
mod mending;
mod neighbours;
mod operating;
mod pipeline;
mod receiving;
mod released;
mod scaling;
mod shares;
mod startup;
mod state_machine;
mod tenancy;
mod upgrade;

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
