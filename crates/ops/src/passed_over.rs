//! Why a subscription has no delivery of an event. Reasons are not stored, so they are worked out from its present settings.

use crate::{Access, Error, FullEvent, Kind, Look, Result, Visible};
use serde::Serialize;
use std::cell::LazyCell;
use tallyhook_core::{
    channels,
    delivery::Numbered,
    filter::{Filter, Subject},
    subscription::Status,
    topic,
};

#[derive(Serialize)]
#[serde(tag = "kind", content = "cause", rename_all = "snake_case")]
pub enum Reason {
    /// It had one, which is no longer kept.
    Expired,
    /// It was created after the event.
    Later,
    Type,
    Channel,
    Filter,
    FilterError(String),
    /// It has a filter, and the payload is gone.
    Erased,
    Unconfirmed,
    /// It would get the event now.
    Unknown,
}

fn reason(event: &Numbered, of: &Visible, accepts: impl FnOnce(&Filter) -> Result<bool, String>) -> Reason {
    let spec = &of.subscription.spec;
    if of.subscription.created_at > event.accepted_at {
        return Reason::Later;
    }
    if !spec.topics.iter().any(|one| topic::matches(one, &event.kind)) {
        return Reason::Type;
    }
    if !channels::admit(&spec.channels, &event.channels) {
        return Reason::Channel;
    }
    if spec.filter.is_some() && event.erased {
        return Reason::Erased;
    }
    let filter = spec.filter.as_deref().and_then(|source| Filter::compile(source).ok());
    match filter.as_ref().map_or(Ok(true), accepts) {
        Err(cause) => Reason::FilterError(cause),
        Ok(false) => Reason::Filter,
        Ok(true) if of.state.status == Status::Unconfirmed => Reason::Unconfirmed,
        Ok(true) => Reason::Unknown,
    }
}

impl<R: Look> Access<R> {
    /// For subscriptions that have no delivery of it.
    pub async fn reasons(&self, found: FullEvent, others: Vec<Visible>) -> Result<Vec<(Visible, Reason)>> {
        let work = move || {
            let event = &found.event;
            let subject = LazyCell::new(|| Subject::from_payload(&event.kind, &event.payload));
            let explain = |of: &Visible| match found.number_in(of) {
                Some(_) => Reason::Expired,
                None => reason(event, of, |filter| filter.accepts(&subject)),
            };
            let reasons = Vec::from_iter(others.iter().map(explain));
            others.into_iter().zip(reasons).collect()
        };
        tokio::task::spawn_blocking(work).await.map_err(|_| Error::new(Kind::Internal, "a filter could not be run"))
    }
}
