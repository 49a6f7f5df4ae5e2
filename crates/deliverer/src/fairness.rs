//! How a deliverer's slots and bytes are shared among tenants. While there is plenty, one tenant may take much of
//! it. The last quarter goes in small pieces, each a share of what is left, so that it lasts for many tenants.

/// Of payloads, over all requests in flight.
pub(crate) const BYTES_IN_FLIGHT: usize = 512 << 20;
const RESERVE_PARTS: usize = 4;
/// In the reserve, a tenant may hold one part in so many of what is left.
const PIECE_PARTS: usize = 8;

/// Slots or bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Supply {
    pub total: usize,
    pub free: usize,
}

impl Supply {
    pub fn is_low(self) -> bool {
        self.free <= self.total / RESERVE_PARTS
    }

    /// How much to hand out before judging again, so that the reserve never goes on the usual terms.
    pub fn on_offer(self) -> usize {
        if self.is_low() { self.free } else { self.free - self.total / RESERVE_PARTS }
    }

    /// What one tenant may hold over all deliverers, given what it may `usually`.
    pub fn tenant_cap(self, usually: usize, deliverers: usize) -> usize {
        if self.is_low() { (self.free * deliverers / PIECE_PARTS).clamp(1, usually) } else { usually }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forty_greedy_tenants_leave_room_for_another() {
        let mut slots = Supply { total: 8192, free: 8192 };
        for _ in 0..40 {
            let mut held = 0;
            while held < slots.tenant_cap(6144, 1) {
                (held, slots.free) = (held + 1, slots.free - 1);
            }
        }
        assert!(slots.tenant_cap(6144, 1) >= 2, "{slots:?}");
    }
}
