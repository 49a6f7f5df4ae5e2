//! Tallyhook's vocabulary and rules: events, subscriptions, topics, retry policy and limits. No I/O.

pub mod archived;
pub mod audit;
pub mod bulk;
pub mod catalog;
pub mod channels;
pub mod compression;
pub mod delivery;
pub mod draft;
pub mod event;
pub mod filter;
pub mod headers;
pub mod health;
pub mod ids;
pub mod json;
pub mod ksuid;
pub mod limits;
pub mod metrics;
pub mod recovery;
pub mod retry;
pub mod server_url;
pub mod subscription;
pub mod tenant;
pub mod text;
pub mod time;
pub mod token;
pub mod topic;
pub mod trace;
pub mod usage;

mod invalid;
mod secret;

pub use event::Event;
pub use ids::TenantId;
pub use invalid::Invalid;
pub use secret::{Secret, likely_tokens, same_bytes};
pub use subscription::{Spec, Subscription};
pub use time::{Span, Timestamp};
