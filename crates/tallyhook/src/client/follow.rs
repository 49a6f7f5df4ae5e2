//! `tallyhook listen --feed`: takes a subscription's events from its feed alone, in order.

use super::{forward::Forwarder, listen::print_event, output::say};
use anyhow::{Result, anyhow, bail};
use serde_json::json;
use std::time::Duration;
use tallyhook_core::{subscription::parse_url, text};
use tallyhook_receiver::{Event, Feed, FeedError, Page};

/// A little under the longest, for proxies that give up after 30 s.
const WAIT: Duration = Duration::from_secs(25);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const BEYOND_ANY_HEAD: u64 = 1 << 47;

pub struct Follower {
    feed: Feed,
    subscription_id: String,
    forwarder: Option<Forwarder>,
    json: bool,
    /// The last number that has been dealt with.
    pub position: u64,
}

/// Waits longer each time.
async fn back_off(pause: &mut Duration) {
    tokio::time::sleep(*pause).await;
    *pause = LONGEST_PAUSE.min(*pause * 2);
}

/// As opposed to an answer that was cut short.
fn is_not_json(error: &reqwest::Error) -> bool {
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<serde_json::Error>());
    cause.is_some_and(|cause| !cause.is_eof())
}

impl Follower {
    pub fn new(feed_url: &str, token: &str, json: bool) -> Result<Self> {
        let mut url = parse_url(feed_url.trim(), "--feed")?;
        if url.query().is_some() {
            bail!("--feed must have no query; give the position with --after");
        }
        url.set_fragment(None);
        let Some(path) = url.path().trim_end_matches('/').strip_suffix("/events").map(str::to_owned) else {
            bail!("--feed must be like https://example.com/v1/tenants/acme/subscriptions/sub_…/events");
        };
        if token.trim().is_empty() {
            bail!("--feed-token is empty");
        }
        if !token.trim().bytes().all(|byte| byte.is_ascii_graphic()) {
            bail!("--feed-token holds characters that no token has");
        }
        let subscription_id = path.rsplit('/').next().unwrap_or_default().into();
        let feed =
            Feed::with_client(super::client_for(&url).build()?, url.as_str().trim_end_matches('/'), token.trim());
        Ok(Self { feed, subscription_id, forwarder: None, json, position: 0 })
    }

    pub fn forward_to(&mut self, url: &str, secret: &str) -> Result<()> {
        self.forwarder = Some(Forwarder::new(url.trim(), secret.trim(), &self.subscription_id)?);
        Ok(())
    }

    pub async fn skip_to_head(&mut self) -> Result<()> {
        self.position = self.feed.after(BEYOND_ANY_HEAD).await?.head;
        Ok(())
    }

    /// Ends only with an error that waiting would not fix.
    pub async fn run(&mut self) -> Result<()> {
        loop {
            let page = self.next_page().await?;
            if page.head < self.position {
                bail!("the feed ends at #{}, below #{}; start again without --after", page.head, self.position);
            }
            for event in &page.data {
                self.hand_over(event).await;
                self.position = event.increment_id;
            }
            if page.data.is_empty() {
                // A sender that is stopping answers at once.
                tokio::time::sleep(FIRST_PAUSE).await;
            }
        }
    }

    async fn next_page(&mut self) -> Result<Page> {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.feed.wait_after(self.position, WAIT).await {
                Ok(page) => return Ok(page),
                Err(FeedError::Expired { oldest }) if oldest > self.position + 1 => self.step_over(oldest - 1),
                Err(error @ FeedError::Refused { status: 400..=405 | 422, .. }) => {
                    bail!("{}", text::printable(&error.to_string()))
                }
                Err(FeedError::Unreachable(error)) if is_not_json(&error) => {
                    bail!("--feed answered with something other than a feed; check the address")
                }
                Err(error) => {
                    eprintln!("{}; trying again", text::printable(&anyhow!(error).root_cause().to_string()));
                    back_off(&mut pause).await;
                }
            }
        }
    }

    fn step_over(&mut self, last: u64) {
        let first = std::mem::replace(&mut self.position, last) + 1;
        match self.json {
            true => say(json!({ "hole": { "from": first, "to": last } })),
            false => say(format!("      hole: the sender no longer has #{first} to #{last}")),
        }
    }

    /// Later events wait until this one has been taken.
    async fn hand_over(&self, event: &Event) {
        let show = |note: &str| print_event(self.json, event, note);
        let Some(forwarder) = &self.forwarder else { return show("from the feed") };
        let mut pause = FIRST_PAUSE;
        loop {
            match forwarder.post(event).await {
                Ok(status @ 200..300) => return show(&format!("forwarded: {status}")),
                Ok(status) => show(&format!("refused with {status}; trying again")),
                Err(error) => show(&format!("{error}: {}; trying again", error.root_cause())),
            }
            back_off(&mut pause).await;
        }
    }
}
