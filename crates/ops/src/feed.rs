//! A subscription's feed, from which its receiver fills gaps.

use crate::{Access, Actor, Backend, Error, Kind, Ops, Query, Read, Result};
use std::sync::Arc;
use tallyhook_core::{Secret, Span, TenantId, delivery::Numbered, ids};
use tallyhook_store::{Hole, Stored};

pub const FEED_TOKEN_PREFIX: &str = "thf_";
/// Under the minute after which proxies commonly give up.
const LONGEST_WAIT: Span = Span::seconds(30);

/// The right to read one subscription's feed.
pub struct Feed {
    backend: Arc<Backend>,
    stored: Stored,
    /// `None` for one who has the feed token.
    reader: Option<Actor>,
}

pub struct FeedPage {
    /// With no number missing.
    pub events: Vec<Numbered>,
    /// The last number given.
    pub head: u64,
    /// The number from which the log is whole.
    pub oldest: u64,
}

pub(crate) fn new_feed_token() -> Secret {
    Secret::new(format!("{FEED_TOKEN_PREFIX}{}", ids::random_text(32)))
}

fn check_token(of: &Stored, token: &str) -> Result<()> {
    match of.subscription.feed_token.matches(token) {
        true => Ok(()),
        false => Err(Error::new(Kind::Unauthorized, "this is not the subscription's feed token")),
    }
}

impl Ops {
    pub async fn feed_by_token(&self, tenant: &str, id: &str, token: &str) -> Result<Feed> {
        let stored = self.backend.subscription(&TenantId::parse(tenant)?, id).await?;
        check_token(&stored, token)?;
        self.backend.throttle.admit(&stored.subscription.id)?;
        Ok(Feed { backend: self.backend.clone(), stored, reader: None })
    }
}

impl Access<Read> {
    pub async fn feed(&self, id: &str) -> Result<Feed> {
        let stored = self.backend().subscription(self.tenant(), id).await?;
        Ok(Feed { backend: self.actor().backend.clone(), stored, reader: Some(self.actor().clone()) })
    }
}

impl Feed {
    /// The events after a number. While there is none, it waits for one: up to `wait`, or until `stop`.
    pub async fn wait_after(
        &self,
        after: u64,
        limit: usize,
        wait: Span,
        stop: impl Future<Output = ()>,
    ) -> Result<FeedPage> {
        if wait > LONGEST_WAIT {
            return Err(Error::invalid("wait", format!("may be up to {LONGEST_WAIT}")));
        }
        let mut time_is_up = std::pin::pin!(tokio::time::timeout(wait.duration(), stop));
        let mut may_wait = wait > Span(0);
        // Boxed, so that a reader who waits holds little memory.
        let mut page = Box::pin(self.after(after, limit)).await?;
        // A reader who is beyond the head must hear of that at once.
        while may_wait && page.head == after {
            let seat = self.backend.waiting.seat(&self.stored.subscription.tenant)?;
            tokio::select! {
                () = seat.until_beyond(&self.stored, after) => {}
                _ = &mut time_is_up => may_wait = false,
            }
            page = Box::pin(self.read_again(after, limit)).await?;
        }
        Ok(page)
    }

    /// The reader's credentials may have been ended meanwhile.
    async fn read_again(&self, after: u64, limit: usize) -> Result<FeedPage> {
        let subscription = &self.stored.subscription;
        let page = self.after(after, limit).await;
        match &self.reader {
            Some(actor) => actor.confirm().await?,
            None => {
                let now = self.backend.subscription(&subscription.tenant, &subscription.id).await?;
                check_token(&now, subscription.feed_token.expose())?;
            }
        }
        page
    }

    /// The events after a number, as far as none is missing. If the very next one is, the error says where that hole
    /// ends: a hole is never a silent skip.
    async fn after(&self, after: u64, limit: usize) -> Result<FeedPage> {
        let from = after.saturating_add(1);
        let read = async |query| self.backend.page(&self.stored, &query).await;
        let mut page = read(Query { from, limit, payloads: true, ..Query::default() }).await?;
        let head = page.visible;
        let hole = page.hole.take().filter(|hole| hole.numbers.contains(&from));
        while let (true, Some(reached), None) = (page.entries.is_empty(), page.next, &hole) {
            page = read(Query { from: reached + 1, limit: 1, ..Query::default() }).await?;
        }
        let first = page.entries.first().map_or(page.head + 1, |entry| entry.event.increment_id);
        let numbered = page.entries.into_iter().zip(from..=head);
        let whole = numbered.take_while(|(entry, number)| entry.readable && entry.event.increment_id == *number);
        let mut events: Vec<_> = whole.map(|(entry, _)| entry.event).collect();
        events.iter_mut().for_each(Numbered::hide_if_canceled);
        if !events.is_empty() || from > head {
            return Ok(FeedPage { events, head, oldest: page.oldest });
        }
        let (oldest, reason, cause) = match hole {
            _ if first == from => {
                (from + 1, "damaged", format!("event {from} is damaged in the store, and cannot be read"))
            }
            Some(hole) => declared(from, first, &hole),
            None => (first, "expired", format!("the events from {from} to {} have expired", first - 1)),
        };
        Err(Error::new(Kind::Hole { oldest, reason }, cause).on("after"))
    }
}

/// `first` is the next number that has an event, as far as that is known.
fn declared(from: u64, first: u64, hole: &Hole) -> (u64, &'static str, String) {
    let oldest = first.min(hole.numbers.end() + 1);
    let (reason, cause) = match hole.reason.as_str() {
        "imported" => ("imported", "another installation gave them"),
        "archive_lost" => ("archive_lost", "the sender lost data, and skipped them"),
        _ => ("redis_lost", "the sender lost data, and skipped them"),
    };
    (oldest, reason, format!("the numbers from {from} to {} are a hole: {cause}", oldest - 1))
}
