//! The fixed limits. `docs/settings.md` lists them for users.

use crate::Span;

pub const DEFAULT_PAYLOAD_BYTES: usize = 1 << 20;
pub const NESTING: usize = 128;
pub const TENANT_CHARS: usize = 128;
/// AMQP's own limit for a routing key and a message id.
pub const NAME_BYTES: usize = 255;
pub const URL_BYTES: usize = 4096;
pub const TOPICS: usize = 500;
pub const HEADERS: usize = 32;
pub const HEADER_BYTES: usize = 16 << 10;
pub const SECRET_BYTES: usize = 1024;
pub const DESCRIPTION_CHARS: usize = 500;
pub const PEM_BYTES: usize = 64 << 10;
pub const RETRIES: usize = 100;
pub const SHORTEST_DELAY: Span = Span::millis(10);
pub const LONGEST_DELAY: Span = Span::hours(30 * 24);
pub const LONGEST_RETRY_AFTER: Span = Span::hours(1);
pub const SHORTEST_TIMEOUT: Span = Span::millis(10);
pub const LONGEST_TIMEOUT: Span = Span::minutes(5);
pub const MAX_IN_FLIGHT: u32 = 1000;
pub const SLOWEST_RATE: f64 = 0.001;
pub const FASTEST_RATE: f64 = 1_000_000.0;
pub const BATCH_EVENTS: u32 = 1000;
/// A batch's numbers lie within a run of this many.
pub const BATCH_SPAN: u64 = 1000;
pub const BATCH_BYTES: u32 = 8 << 20;
pub const BATCH_WAIT: Span = Span::hours(1);
pub const FILTER_BYTES: usize = 2048;
pub const PAGE: usize = 1000;
/// How many of the newest rejected messages Redis lists.
pub const REJECTED_LISTED: usize = 1000;
pub const PUBLISHED_AT_ONCE: usize = 1000;
/// How much of a response an attempt keeps.
pub const RESPONSE_BYTES: usize = 512;
pub const KEYS_PER_TENANT: usize = 100;
pub const METADATA_BYTES: usize = 4096;
pub const EVENT_TYPES: usize = 2000;
pub const EVENT_TYPE_BYTES: usize = 128 << 10;
/// With the current one, as many signatures as our own verifier looks at.
pub const RETIRING_SECRETS: usize = 7;
pub const TOKENS: usize = 1000;
/// How many may run at once, and how many are kept.
pub const BULK_ACTIONS_AT_ONCE: usize = 10;
pub const BULK_ACTIONS: usize = 100;
