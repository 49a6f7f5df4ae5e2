//! Reading a subscription's log.

use crate::{Access, Backend, Entry, Error, Kind, Look, Page, Query, Result, Visible, subscriptions::missing};
use serde::Deserialize;
use tallyhook_core::{Timestamp, delivery::Tally};
use tallyhook_store::{Selection, Stored};

/// When events were created. Both ends are included, and either may be left open.
#[derive(Default, Clone, Copy, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Period {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl Period {
    pub fn checked(self) -> Result<Self> {
        match self.since.zip(self.until) {
            Some((since, until)) if since > until => Err(Error::invalid("until", "must not be before `since`")),
            _ => Ok(self),
        }
    }
}

impl Backend {
    pub(crate) async fn page(&self, of: &Stored, query: &Query<'_>) -> Result<Page> {
        self.history.page(of, query).await?.ok_or_else(missing)
    }

    /// The numbers that were given in a period.
    pub(crate) async fn numbers_in(&self, of: &Stored, period: Period) -> Result<Selection> {
        let Period { since, until } = period.checked()?;
        Ok(self.history.numbers_between(of, since, until).await?)
    }
}

impl<R: Look> Access<R> {
    pub async fn page(&self, of: &Visible, query: &Query<'_>) -> Result<Page> {
        let mut page = self.backend().page(&of.stored, query).await?;
        for entry in &mut page.entries {
            of.redact(entry);
            self.hide_if_canceled(&mut entry.event);
        }
        Ok(page)
    }

    /// One delivery, with its payload.
    pub async fn delivery(&self, of: &Visible, number: &str) -> Result<Entry> {
        let number = number.parse().map_err(|_| Error::not_found("delivery"))?;
        let mut page = self.page(of, &Query { from: number, to: number, payloads: true, ..Query::default() }).await?;
        let is_in_hole = page.hole.as_ref().is_some_and(|hole| hole.numbers.contains(&number));
        page.entries.pop().ok_or_else(|| match (1..page.oldest).contains(&number) {
            true if is_in_hole => Error::new(Kind::NotFound, "this number is in a hole, and names no delivery"),
            true => Error::new(Kind::NotFound, "this delivery is past its retention"),
            false => Error::not_found("delivery"),
        })
    }

    /// The first number whose event was accepted at or after `time`.
    pub async fn first_since(&self, of: &Visible, time: Timestamp) -> Result<u64> {
        Ok(self.backend().history.first_since(&of.stored, time).await?)
    }

    /// The numbers that were given in a period.
    pub async fn numbers_in(&self, of: &Visible, period: Period) -> Result<std::ops::RangeInclusive<u64>> {
        let Selection { from, to, .. } = self.backend().numbers_in(&of.stored, period).await?;
        Ok(from..=if period.until.is_some() { to } else { u64::MAX })
    }

    pub async fn tally(&self, of: &Visible, period: Period) -> Result<Tally> {
        let backend = self.backend();
        Ok(backend.history.tally(&of.stored, backend.numbers_in(&of.stored, period).await?).await?)
    }
}
