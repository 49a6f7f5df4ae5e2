//! `dev --demo`: the main job, shown once.

use super::folder::Running;
use crate::client::{Api, listen::Listener, output::say};
use anyhow::{Context, Result};
use serde_json::json;
use std::time::Duration;
use tallyhook_broker::Broker;
use tallyhook_core::{event::Candidate, health::Part, limits};
use tokio_util::task::AbortOnDropHandle;

const DESCRIPTION: &str = "The demo's listener";
const EVENTS: [(&str, &str); 3] = [
    ("invoice.created", r#"{"invoice":"A-1001","total":120.50}"#),
    ("invoice.sent", r#"{"invoice":"A-1001","to":"zoë@example.com"}"#),
    ("invoice.paid", r#"{"invoice":"A-1001","method":"card"}"#),
];

/// Returns the listener, which goes on printing what arrives.
pub(super) async fn show(running: &Running, broker: &Broker) -> Result<AbortOnDropHandle<()>> {
    let api = Api::new(&running.url, &running.token, "default")?;
    let mut listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
    // An earlier run's subscription is used again, so that its numbers go on.
    let settings = json!({ "url": listener.url()?, "description": DESCRIPTION, "retry": ["1s", "5s", "1m"] });
    let all = api.list(&api.of_tenant("subscriptions"), &[], usize::MAX).await?;
    let subscription = match all.iter().find(|one| one["description"] == DESCRIPTION).and_then(|one| one["id"].as_str())
    {
        Some(id) => {
            api.patch(&api.of_subscription(id, ""), &settings).await?;
            api.post(&api.of_subscription(id, "resume"), &json!({})).await?
        }
        None => api.post(&api.of_tenant("subscriptions"), &settings).await?,
    };
    let id = subscription["id"].as_str().unwrap_or_default();
    let last = subscription["increment_id"].as_u64().unwrap_or(0);
    // Long, so that it is the retry that closes the gap, even on a slow machine.
    listener.patience = Duration::from_secs(30);
    listener.follow(&api, id, Some(last)).await?;
    listener.refuse_once = vec![last + 2];
    let mut position = listener.position();
    say(format!("\nSubscribed `tallyhook listen` at {} as {id}.", listener.url()?));
    say(format!(
        "Publishing {} events over AMQP. The listener will refuse #{} once, to show a retry.\n",
        EVENTS.len(),
        last + 2
    ));
    let listening = AbortOnDropHandle::new(tokio::spawn(listener.run()));

    let (publisher, publishing) = broker.publisher(Part::new("demo"));
    tokio::spawn(publishing);
    for (kind, payload) in EVENTS {
        let event =
            Candidate { kind, body: payload.as_bytes(), ..Candidate::default() }.check(limits::DEFAULT_PAYLOAD_BYTES);
        publisher.events(event.ok()).await?;
        // Apart, so that they are printed in order.
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let arrived = position.wait_for(|position| *position >= last + EVENTS.len() as u64);
    tokio::time::timeout(Duration::from_secs(60), arrived).await.context("the demo's events did not arrive")??;
    Ok(listening)
}
