//! When a failed delivery is tried again.

use crate::{Invalid, Span, limits};
use serde::{Deserialize, Serialize};

/// The delays between attempts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Schedule(pub Vec<Span>);

impl Schedule {
    pub fn check(&self) -> Result<(), Invalid> {
        Invalid::unless(
            self.0.len() <= limits::RETRIES,
            "retry",
            format!("may list up to {} delays", limits::RETRIES),
        )?;
        let least = limits::SHORTEST_DELAY;
        let most = limits::LONGEST_DELAY;
        match self.0.iter().position(|delay| !(least..=most).contains(delay)) {
            Some(index) => Err(Invalid::new(format!("retry[{index}]"), format!("must be from {least} to {most}"))),
            None => Ok(()),
        }
    }

    /// The wait after a failure that followed `earlier` others; `None` once the schedule is spent.
    pub fn delay(&self, earlier: u32, retry_after: Option<Span>) -> Option<Span> {
        let base = self.0.get(earlier as usize)?.0;
        let jittered = Span(base + rand::random_range(0..=base / 10));
        Some(jittered.max(retry_after.unwrap_or_default().min(limits::LONGEST_RETRY_AFTER)))
    }

    pub fn total(&self) -> Span {
        Span(self.0.iter().map(|delay| delay.0).sum())
    }
}

/// What follows when a delivery has used its whole schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnExhausted {
    /// That delivery is `failed`.
    Fail,
    /// The subscription is disabled too, if nothing has succeeded since that delivery's first attempt.
    Disable,
    /// The subscription is deleted too, on the same condition.
    Delete,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_adds_at_most_a_tenth() {
        let schedule = Schedule(vec![Span(100)]);
        let seen: std::collections::BTreeSet<_> = (0..2000).map(|_| schedule.delay(0, None).unwrap().0).collect();
        assert!(seen.into_iter().eq(100..=110));
        assert_eq!(schedule.delay(1, None), None);
    }

    #[test]
    fn retry_after_only_postpones_and_by_an_hour_at_most() {
        let schedule = Schedule(vec![Span::seconds(10)]);
        assert!(schedule.delay(0, Some(Span::seconds(1))).unwrap() >= Span::seconds(10));
        assert_eq!(schedule.delay(0, Some(Span::minutes(2))), Some(Span::minutes(2)));
        assert_eq!(schedule.delay(0, Some(Span::hours(9))), Some(Span::hours(1)));
    }
}
