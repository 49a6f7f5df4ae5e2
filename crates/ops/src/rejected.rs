//! The messages that could not be events.

use crate::{Backend, Disposal, Error, Operator, Result, Staff, paged};
use futures_util::FutureExt;
use std::{cmp::Reverse, collections::HashSet, ops::ControlFlow};
use tallyhook_core::{TenantId, event::Rejected, limits};

impl Backend {
    /// For a tenant that is being deleted, with all its names. RabbitMQ may be away if none is known to be there.
    pub(crate) async fn discard_rejected_of(&self, names: &[TenantId]) -> Result<()> {
        let is_its_own = |rejected: &Rejected| rejected.owner().is_some_and(|owner| names.contains(&owner));
        let listed = Vec::from_iter(self.store.rejected().await?.into_iter().filter(is_its_own).map(|one| one.id));
        match self.publisher.discard_rejected_of(names).await {
            Err(error) if listed.is_empty() => {
                tracing::warn!(%error, "a deleted tenant may have rejected messages left")
            }
            outcome => outcome?,
        }
        Ok(self.store.forget_rejected(&listed).await?)
    }

    /// Adds what only the queue has, up to `most` in all, and drops what has left it. False if that took too long.
    async fn match_with_queue(&self, listed: &mut Vec<Rejected>, most: usize) -> Result<bool> {
        let mut unseen = HashSet::<_>::from_iter(listed.iter().map(|one| one.id.clone()));
        let mut unlisted = Vec::new();
        let collect = |one: Rejected, _: &[u8]| {
            unlisted.extend((!unseen.remove(&one.id)).then_some(one));
            if unlisted.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let is_over = self.publisher.browse_rejected(collect).await?;
        if is_over && unlisted.len() < most {
            listed.retain(|one| !unseen.contains(&one.id));
            self.store.forget_rejected(&Vec::from_iter(unseen)).await?;
        }
        // Reading the queue may change its order, and pages need one that lasts.
        unlisted.sort_by(|a, b| (&b.id, &b.event_id, &b.excerpt).cmp(&(&a.id, &a.event_id, &a.excerpt)));
        listed.extend(unlisted);
        listed.sort_by_key(|one| Reverse(one.at));
        listed.truncate(most);
        Ok(is_over)
    }
}

#[derive(serde::Serialize)]
pub struct Rejections {
    /// The newest first.
    pub found: Vec<Rejected>,
    pub next: Option<String>,
    /// In the queue. `None` while RabbitMQ is away.
    total: Option<u64>,
    /// The queue itself was read.
    has_browsed: bool,
    /// It is too long to read in one request, so some are missing.
    is_partial: bool,
}

/// `text` is in lower case.
fn mentions(rejected: &Rejected, text: &str) -> bool {
    let Rejected { id, tenant, kind, event_id, reason, excerpt, .. } = rejected;
    [id, kind, reason, excerpt].into_iter().chain(tenant).chain(event_id).any(|one| one.to_lowercase().contains(text))
}

/// It has the time, which keeps its place once the message has left the list. A message that RabbitMQ has moved there
/// itself has no id, so its place stands in.
fn cursor((place, one): &(usize, &Rejected)) -> String {
    if one.id.is_empty() { place.to_string() } else { format!("{}.{}", one.id, one.at.0) }
}

fn start_in(all: &[Rejected], after: Option<&str>) -> usize {
    let Some(after) = after else { return 0 };
    if let Ok(place) = after.parse::<usize>() {
        return place.saturating_add(1);
    }
    // An id alone works too, for as long as its message is listed.
    let (id, at) = after.rsplit_once('.').unwrap_or((after, ""));
    let at = at.parse().unwrap_or(u64::MAX);
    let exact = all.iter().position(|one| one.id == id).map(|place| place + 1);
    exact.unwrap_or_else(|| all.iter().take_while(|one| (one.at.0, one.id.as_str()) > (at, id)).count())
}

fn page_of(all: &[Rejected], text: &str, after: Option<&str>, limit: usize) -> (Vec<Rejected>, Option<String>) {
    let rest = all.iter().enumerate().skip(start_in(all, after));
    let (found, next) = paged(rest.filter(|(_, one)| mentions(one, text)).collect(), limit, cursor);
    (found.into_iter().map(|(_, one)| one.clone()).collect(), next)
}

impl Staff {
    /// Those that mention `text`, however many there are.
    pub async fn search_rejected(&self, text: &str, after: Option<&str>, limit: usize) -> Result<Rejections> {
        self.find_rejected(text, after, limit, usize::MAX).await
    }

    /// Up to as many in all as Redis lists, so that reading every page is quick.
    pub async fn rejected(&self, after: Option<&str>, limit: usize) -> Result<Rejections> {
        self.find_rejected("", after, limit, limits::REJECTED_LISTED).await
    }

    /// Redis's list may differ from the queue, which is then read too, until there are `most` in all.
    async fn find_rejected(&self, text: &str, after: Option<&str>, limit: usize, most: usize) -> Result<Rejections> {
        let backend = self.backend();
        let text = text.to_lowercase();
        let _reading = backend.reading_rejected.lock().await;
        let mut all = backend.store.rejected().await?;
        let total = backend.queues().await.ok().map(|queues| queues.rejected);
        let differs = total.is_some_and(|total| (total as usize).min(most) != all.len());
        // A full list lacks only older ones, which come last.
        let may_suffice = all.len() == limits::REJECTED_LISTED && total > Some(all.len() as u64);
        let has_page = || page_of(&all, &text, after, limit).1.is_some();
        let has_browsed = differs && !(may_suffice && has_page());
        let is_partial = has_browsed && !backend.match_with_queue(&mut all, most).await?;
        let (found, next) = page_of(&all, &text, after, limit);
        Ok(Rejections { found, next, total, has_browsed, is_partial })
    }

    /// With its whole body.
    pub async fn rejected_message(&self, id: &str) -> Result<(Rejected, Vec<u8>)> {
        let mut found = None;
        let look = |one: Rejected, body: &[u8]| {
            found = (one.id == id).then(|| (one, body.to_vec()));
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let is_over = self.backend().publisher.browse_rejected(look).await?;
        found.ok_or_else(|| match is_over {
            true => Error::not_found("message in the rejected queue"),
            false => Error::conflict("too many messages wait before this one; republish or discard some first"),
        })
    }
}

impl Operator {
    /// Republishes or discards the rejected messages with these ids, or all. Returns how many there were.
    pub async fn dispose_of_rejected(&self, ids: Option<Vec<String>>, disposal: Disposal) -> Result<usize> {
        let backend = self.backend();
        let mut listed = backend.store.rejected().await?;
        listed.retain(|rejected| disposal.suits_any(&rejected.reason));
        let listed = Vec::from_iter(listed.into_iter().map(|rejected| rejected.id));
        let was_given_up =
            |name| async move { !backend.store.tenant_deleted_at(&name).await.is_ok_and(|at| at.0 == 0) }.boxed();
        let done = backend.publisher.dispose_of_rejected(ids.as_deref(), disposal, was_given_up).await?;
        let action = match disposal {
            Disposal::Republish => "rejected.republished",
            Disposal::Discard => "rejected.discarded",
        };
        self.actor().audit(action, None, &format!("{} messages", done.len())).await;
        // Whatever was asked for is now out of the queue, even if it was not found there.
        backend.store.forget_rejected(&ids.unwrap_or(listed)).await?;
        Ok(done.len())
    }
}
