//! For those who receive Tallyhook's webhooks: get each event once, in order, with no gap.
//!
//! [`Receiver`] does it all. Give it each request with [`Receiver::accept`], and take events from
//! [`Receiver::next`]; store each event's number with its effects, and start from that number next time.
//! [`Receiver::next_or_hole`] also steps over numbers that are gone. `examples/axum.rs` is a whole program.
//!
//! Its parts work alone too: [`Verifier`] checks signatures, [`Tracker`] orders numbers and finds gaps,
//! and [`Feed`] fetches what is missing.

mod event;
#[cfg(feature = "feed")]
mod feed;
#[cfg(feature = "feed")]
mod receiver;
#[cfg(all(test, feature = "feed"))]
mod released;
mod tracker;
mod verifier;

pub use event::Event;
#[cfg(feature = "feed")]
pub use feed::{Feed, FeedError, Page};
#[cfg(feature = "feed")]
pub use receiver::{Hole, Options, Receiver, Step};
pub use tracker::{Arrival, Tracker};
pub use verifier::{BadSecret, Refusal, Verifier};
