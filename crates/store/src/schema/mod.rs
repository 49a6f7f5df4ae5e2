//! What Rust and the scripts must agree on, declared once: stored [`layouts`], status [`codes`], each of the
//! [`scripts`]' arguments and reply, and a few [`constants`]. The Rust types and the Lua modules are both derived
//! from these declarations.

pub(crate) mod codec;
pub(crate) mod codes;
pub(crate) mod layouts;
pub(crate) mod lua;
pub(crate) mod scripts;
pub(crate) mod signature;

pub(crate) mod constants {
    use tallyhook_core::{Span, TenantId, event::WAITING_QUEUE};

    /// The version of what Redis holds.
    pub const FORMAT: &str = "3";
    /// Those that `lua/scripts/migrate.lua` goes on from. No version works with a partition that is between two.
    pub const EARLIER_FORMATS: [&str; 4] = ["1", "1-to-2", "2", "2-to-3"];
    /// A lease outlasts its request's timeout by this much.
    pub const LEASE_GRACE: Span = Span::seconds(5);

    /// How many one poll settles, and how many it takes from the lines. Each costs far more than a request does.
    pub const SUBSCRIPTIONS_AT_ONCE: usize = 16;

    /// About what Redis spends on an event, beyond its bytes, with its place in its tenant's index.
    pub const EVENT_COST: usize = 224;

    /// The bytes that a subscription's state took at least in format 2.
    pub const STATE_SIZE_2: usize = <super::layouts::State as super::codec::Record>::SIZE - (12 * 6 + 3 + 2);
    /// Above any status code.
    pub const MANUAL_ATTEMPT: u16 = 0x8000;
    const BATCH_SPAN: u64 = tallyhook_core::limits::BATCH_SPAN;
    const DAYS_KEPT: u32 = tallyhook_core::usage::DAYS_KEPT;
    const REJECTED_LISTED: usize = tallyhook_core::limits::REJECTED_LISTED;
    /// Each term's versions and reports begin at the next multiple of this, so that none is given again.
    pub const SERIALS_PER_TERM: u64 = 1_000_000_000;
    /// The last stage of the first copy to an archive.
    pub const SEEDED: &str = "done";

    pub(crate) fn lua() -> String {
        let grace = LEASE_GRACE.0;
        let system = TenantId::SYSTEM;
        let default = TenantId::DEFAULT;
        let earlier = EARLIER_FORMATS.map(|format| format!("[{format:?}] = true")).join(", ");
        format!(
            "return {{ FORMAT = {FORMAT:?}, LEASE_GRACE = {grace}, EVENT_COST = {EVENT_COST}, \
             WAITING_QUEUE = {WAITING_QUEUE}, STATE_SIZE_2 = {STATE_SIZE_2}, SERIALS_PER_TERM = {SERIALS_PER_TERM}, \
             SEEDED = {SEEDED:?}, MANUAL_ATTEMPT = {MANUAL_ATTEMPT}, BATCH_SPAN = {BATCH_SPAN}, \
             DAYS_KEPT = {DAYS_KEPT}, REJECTED_LISTED = {REJECTED_LISTED}, \
             SUBSCRIPTIONS_AT_ONCE = {SUBSCRIPTIONS_AT_ONCE}, EARLIER_FORMATS = {{ {earlier} }}, \
             SYSTEM_TENANT = {system:?}, DEFAULT_TENANT = {default:?} }}"
        )
    }
}
