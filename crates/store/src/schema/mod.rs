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
    use tallyhook_core::{Span, TenantId};

    /// The version of what Redis holds.
    pub const FORMAT: &str = "2";
    pub const PREVIOUS_FORMAT: &str = "1";
    /// What a partition says while it is between the two. No version works with it.
    pub const MIGRATING: &str = "1-to-2";
    /// A lease outlasts its request's timeout by this much.
    pub const LEASE_GRACE: Span = Span::seconds(5);

    /// About what Redis spends on an event, beyond its bytes, with its place in its tenant's index.
    pub const EVENT_COST: usize = 224;

    pub(crate) fn lua() -> String {
        let (grace, system) = (LEASE_GRACE.0, TenantId::SYSTEM);
        format!(
            "return {{ FORMAT = {FORMAT:?}, PREVIOUS_FORMAT = {PREVIOUS_FORMAT:?}, MIGRATING = {MIGRATING:?}, \
             LEASE_GRACE = {grace}, EVENT_COST = {EVENT_COST}, SYSTEM_TENANT = {system:?} }}"
        )
    }
}
