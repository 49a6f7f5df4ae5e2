//! How much of Redis's memory a backlog may take.
//!
//! Beside the operator's fixed caps, each tenant has a share that shrinks as all backlogs together grow. It goes with
//! the square of what is left, so that each further tenant with a backlog takes less than the one before, and some
//! room is always left for the next.

use crate::schema::layouts::Limits;

/// Of the memory budget, what backlogs may take together. History is trimmed before use reaches much more.
const POOL: f64 = 0.6;
/// With this, one tenant alone comes to two thirds of the pool, which is two fifths of the budget.
const BOLDNESS: f64 = 6.0;
/// Of the pool, what is left alone by subscriptions that lag.
const RESERVE: f64 = 1.0 / 8.0;
/// Even when others have filled the pool, one delivery that is on its way must not cost a tenant's other
/// subscriptions theirs.
const LEAST_SHARE: u64 = 32 << 10;
/// Of the budget, what one tenant's remembered ids may take, and the bytes that each does.
const IDS_SHARE: u64 = 20;
const ID_BYTES: u64 = 128;
/// A tenant's share of ids shrinks to the fewest as what is neither backlog nor history comes to this much of the budget.
const ALL_IDS_SHARE: f64 = 0.25;
const FEWEST_IDS: u64 = 1000;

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
    /// `backlogs` is what all tenants' backlogs on this primary take, and `rest` what is neither that nor history.
    pub(crate) fn limits(self, budget: u64, backlogs: f64, rest: f64) -> Limits {
        let (pool, tenant) = (budget as f64 * POOL, self.tenant.unwrap_or(budget / 2));
        let left = 1.0 - backlogs / pool;
        // At least a byte, so that a tenant that holds nothing always gets one event in.
        let share = |left: f64| match tenant < budget {
            true => ((BOLDNESS * left.max(0.0).powi(2) * pool) as u64).max(1),
            false => u64::MAX,
        };
        let lagging_share = share(left - RESERVE);
        let ids_left = (1.0 - rest / (budget as f64 * ALL_IDS_SHARE)).clamp(0.0, 1.0);
        Limits {
            subscription: self.subscription.unwrap_or(budget / 4),
            tenant,
            hold: self.hold,
            share: share(left).max(LEAST_SHARE),
            lagging_share,
            allowance: if left > RESERVE { share(left) / 4 } else { 0 },
            brief_attempts: (lagging_share.min(tenant) / 2).max(budget / 256),
            remembered_ids: (((budget / IDS_SHARE / ID_BYTES) as f64 * ids_left) as u64).max(FEWEST_IDS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_tenants_ids_cannot_fill_redis_together() {
        let ids = |rest| Backlog::default().limits(1 << 30, 0.0, rest).remembered_ids;
        assert_eq!([0.0, f64::from(1 << 27), f64::from(1 << 28)].map(ids), [419_430, 209_715, FEWEST_IDS]);
    }

    #[test]
    fn a_full_pool_still_leaves_a_few_deliveries_to_those_who_keep_up() {
        let limits = Backlog::default().limits(32 << 20, f64::from(32 << 20), 0.0);
        assert_eq!((limits.share, limits.lagging_share), (32_768, 1));
    }

    #[test]
    fn however_many_backlogs_there_are_room_is_left() {
        const BUDGET: u64 = 1 << 30;
        let (mut all, mut sizes) = (0.0, Vec::new());
        for _ in 0..1000 {
            let mut own = 0.0;
            while own < Backlog::default().limits(BUDGET, all, 0.0).lagging_share as f64 {
                (own, all) = (own + 10_000.0, all + 10_000.0);
            }
            sizes.push(own / BUDGET as f64);
        }
        assert!((0.33..0.35).contains(&sizes[0]) && sizes.is_sorted_by(|a, b| a >= b), "{:?}", &sizes[..5]);
        assert!(all < BUDGET as f64 * 0.55 && Backlog::default().limits(BUDGET, all, 0.0).share > BUDGET / 25);
    }
}
