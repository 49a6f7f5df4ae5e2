//! The baseline: the same quorum queue, an HMAC and a POST, with batched acks. No numbering, log or retry.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesOrdered};
use hmac::{Hmac, KeyInit, Mac};
use std::sync::Arc;
use tallyhook_broker::{Broker, Config, Message, Nodes};
use tallyhook_core::{Timestamp, ids};
use tokio::sync::Semaphore;

/// Enough to keep two cores busy.
const IN_FLIGHT: usize = 128;

#[derive(clap::Args)]
pub struct Args {
    amqp_url: String,
    namespace: String,
    url: reqwest::Url,
    /// Requests for each event
    copies: usize,
}

struct Relay {
    client: reqwest::Client,
    key: Hmac<sha2::Sha256>,
    slots: Arc<Semaphore>,
    args: Args,
}

impl Relay {
    async fn post(&self, id: &str, body: Bytes) {
        let time = Timestamp::now().seconds().to_string();
        let mac =
            [id.as_bytes(), b".", time.as_bytes(), b".", &body].into_iter().fold(self.key.clone(), Mac::chain_update);
        let signature = format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()));
        let request =
            self.client.post(self.args.url.clone()).header("content-type", "application/json").header("webhook-id", id);
        request
            .header("webhook-timestamp", time)
            .header("webhook-signature", signature)
            .body(body)
            .send()
            .await
            .unwrap();
    }

    /// Returns the last message, once all have been posted.
    async fn pass_on(self: Arc<Self>, mut batch: Vec<Message>) -> Message {
        let mut posts = Vec::new();
        for message in &batch {
            let id = message.id().unwrap().to_owned();
            let body = Bytes::copy_from_slice(message.body());
            let relay = self.clone();
            let slot = self.slots.clone().acquire_owned().await;
            posts.push(tokio::spawn(async move {
                for _ in 0..relay.args.copies {
                    relay.post(&id, body.clone()).await;
                }
                drop(slot);
            }));
        }
        for post in posts {
            post.await.unwrap();
        }
        batch.pop().unwrap()
    }
}

pub async fn run(args: Args) -> bool {
    let config =
        Config { nodes: Nodes::parse(&args.amqp_url, None).unwrap(), namespace: args.namespace.clone(), exchanges: 1 };
    let mut inbox = Broker::new(config).events(0, 2000, false).await.unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
    let key = Hmac::new_from_slice(&ids::random_bytes::<32>()).unwrap();
    let slots = Arc::new(Semaphore::new(IN_FLIGHT));
    let relay = Arc::new(Relay { client: client.retry(reqwest::retry::never()).build().unwrap(), key, slots, args });
    println!("ready");
    let mut batches = FuturesOrdered::new();
    loop {
        tokio::select! {
            batch = inbox.next_batch(500, usize::MAX) => batches.push_back(relay.clone().pass_on(batch.unwrap())),
            Some(last) = batches.next() => inbox.ack_through(&last).await.unwrap(),
        }
    }
}
