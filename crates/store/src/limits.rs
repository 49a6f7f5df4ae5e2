//! What scripts need in order to share out Redis's memory. `lua/lib/shares.lua` has the rule.

use crate::schema::layouts::Limits;

/// Of the memory budget, what all tenants may be charged together. History is trimmed before use reaches much more.
const POOL: f64 = 0.6;

/// What an operator chose about backlogs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backlog {
    /// Caps on pending bytes; by default a quarter and a half of the memory budget. A tenant's cap that is not below
    /// the budget turns the shares off too.
    pub subscription: Option<u64>,
    pub tenant: Option<u64>,
    pub hold: bool,
}

impl Backlog {
    /// `elsewhere` is what the tenants in the primary's other partitions are charged.
    pub(crate) fn limits(self, budget: u64, elsewhere: f64) -> Limits {
        let tenant = self.tenant.unwrap_or(budget / 2);
        Limits {
            subscription: self.subscription.unwrap_or(budget / 4),
            tenant,
            hold: self.hold,
            pool: if tenant < budget { (budget as f64 * POOL) as u64 } else { 0 },
            elsewhere: elsewhere as u64,
        }
    }
}
