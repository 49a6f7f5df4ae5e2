//! The audit trail: who did what.

use crate::{Span, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// How long the archive keeps an entry.
pub const RETENTION: Span = Span::hours(400 * 24);

/// Stored as JSON: a new field needs a default.
#[derive(Debug, Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct AuditEntry {
    /// Ids sort by time.
    pub id: String,
    pub at: Timestamp,
    /// The id of a token, a key or a portal link. Otherwise `admin` for the token in the settings, `console` for a
    /// sign-in with that, `receiver` for someone who followed a signed link, or `unknown`.
    pub actor: String,
    /// The token's or the key's name, or the link's `actor`.
    pub actor_name: Option<String>,
    /// For a portal link: the key or token that made it.
    pub link_made_by: Option<String>,
    /// The client's IP address.
    pub address: Option<String>,
    /// Such as `subscription.changed`.
    pub action: String,
    pub tenant: Option<String>,
    /// What was acted on.
    pub object: String,
    /// The names of the fields that changed.
    pub fields: Vec<String>,
}

/// Which entries are wanted, newest first.
#[derive(Clone, Copy)]
pub struct AuditQuery<'a> {
    pub tenant: Option<&'a str>,
    /// An entry's `actor` or `actor_name`.
    pub actor: Option<&'a str>,
    /// Both are included.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The id that the page starts beyond.
    pub after: Option<&'a str>,
    pub limit: usize,
}

/// What the ids of the entries from this microsecond start with.
pub fn id_prefix(micros: u64) -> String {
    format!("{micros:016x}")
}

impl AuditQuery<'_> {
    /// The ids that it covers lie strictly between these two.
    pub fn bounds(&self) -> (String, String) {
        let at = |time: Timestamp| id_prefix(time.0.saturating_mul(1000));
        let high = at(self.until.map_or(Timestamp(u64::MAX), |until| until + Span(1)));
        (at(self.since.unwrap_or_default()), self.after.map_or(high.clone(), |after| high.min(after.into())))
    }

    pub fn admits(&self, entry: &AuditEntry) -> bool {
        self.tenant.is_none_or(|tenant| entry.tenant.as_deref() == Some(tenant))
            && self.actor.is_none_or(|actor| entry.actor == actor || entry.actor_name.as_deref() == Some(actor))
    }
}

/// The names of the members that differ between two records, but for their times.
pub fn changed_fields(old: &impl Serialize, new: &impl Serialize) -> Vec<String> {
    let [old, new] = [json!(old), json!(new)];
    let names = [&old, &new].into_iter().filter_map(|record| record.as_object()).flat_map(|members| members.keys());
    let changed = names.filter(|name| old[name] != new[name] && !name.ends_with("_at"));
    std::collections::BTreeSet::from_iter(changed.cloned()).into_iter().collect()
}
