//! What scripts need in order to share out Redis's memory. `lua/lib/shares.lua` has the rule.

use crate::schema::layouts::Limits;

/// Of the memory budget, what all tenants may be charged together. History is trimmed before use reaches much more.
const POOL: f64 = 0.6;
/// An empty Redis and its clients take about this much, which is most of a very small budget.
const REDIS_ITSELF: u64 = 3 << 20;

fn pool(budget: u64) -> u64 {
    let usual = (budget as f64 * POOL) as u64;
    usual.min(budget.saturating_sub(REDIS_ITSELF)).max(budget / 10)
}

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
            pool: if tenant < budget { pool(budget) } else { 0 },
            elsewhere: elsewhere as u64,
        }
    }
}
