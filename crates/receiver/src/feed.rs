//! A subscription's feed.

use crate::Event;
use serde::Deserialize;
use std::time::Duration;

const PAGE: u32 = 200;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FeedError {
    /// The events asked for are gone for good.
    #[error("events before {oldest} have expired")]
    Expired { oldest: u64 },
    /// The sender has started its numbering again, or this is another subscription's position. Events up to the
    /// position would be taken for repeats, so start again from 0 and drop repeats by their ids.
    #[error("the feed ends at {head}, below this receiver's position of {position}")]
    Behind { head: u64, position: u64 },
    #[error("the feed answered {status}: {detail}")]
    Refused { status: u16, detail: String },
    #[error("the feed cannot be read: {0}")]
    Unreachable(#[from] reqwest::Error),
}

#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct Page {
    pub data: Vec<Event>,
    /// The last number given.
    pub head: u64,
    pub oldest: u64,
}

/// What the feed says of numbers that it cannot serve.
pub(crate) struct Gone {
    /// The first number after them.
    pub oldest: u64,
    pub reason: String,
}

#[derive(Clone)]
pub struct Feed {
    client: reqwest::Client,
    url: String,
    token: String,
}

impl Feed {
    /// `url` is `…/v1/tenants/{tenant}/subscriptions/{id}/events`.
    pub fn new(url: impl Into<String>, feed_token: impl Into<String>) -> Result<Self, FeedError> {
        Ok(Self::with_client(reqwest::Client::builder().timeout(TIMEOUT).build()?, url, feed_token))
    }

    pub fn with_client(client: reqwest::Client, url: impl Into<String>, feed_token: impl Into<String>) -> Self {
        Self { client, url: url.into(), token: feed_token.into() }
    }

    pub async fn after(&self, number: u64) -> Result<Page, FeedError> {
        self.wait_after(number, Duration::ZERO).await
    }

    /// Like [`Self::after`], but if there is no such event yet, the sender waits for one: up to `wait`, which may be 30 s.
    pub async fn wait_after(&self, number: u64, wait: Duration) -> Result<Page, FeedError> {
        self.read(number, wait).await?.map_err(|Gone { oldest, .. }| FeedError::Expired { oldest })
    }

    pub(crate) async fn read(&self, number: u64, wait: Duration) -> Result<Result<Page, Gone>, FeedError> {
        #[derive(Default, Deserialize)]
        struct Problem {
            detail: String,
            oldest: Option<u64>,
            reason: Option<String>,
        }
        let url = format!("{}?after={number}&limit={PAGE}", self.url);
        let request = match wait.as_millis() {
            0 => self.client.get(url),
            milliseconds => self.client.get(format!("{url}&wait={milliseconds}ms")).timeout(wait + TIMEOUT),
        };
        let response = request.bearer_auth(&self.token).send().await?;
        let status = response.status().as_u16();
        if status == 200 {
            let mut page: Page = response.json().await?;
            page.data.iter_mut().for_each(|event| event.from_feed = true);
            return Ok(Ok(page));
        }
        match response.json().await.unwrap_or_default() {
            Problem { oldest: Some(oldest), reason, .. } if status == 410 => {
                Ok(Err(Gone { oldest, reason: reason.unwrap_or_else(|| "expired".into()) }))
            }
            Problem { detail, .. } => Err(FeedError::Refused { status, detail }),
        }
    }
}
