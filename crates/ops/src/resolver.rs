//! Tells publishers which tenant a name stands for. Requests that come together share their scripts.

use std::time::{Duration, Instant};
use tallyhook_core::TenantId;
use tallyhook_store::{Resolved, Store};
use tokio::sync::{mpsc, oneshot};

const ANSWER_WITHIN: Duration = Duration::from_millis(500);
/// After a failure, so that not every request waits to find that Redis is still away.
const SKIP_FOR: Duration = Duration::from_secs(1);
const MOST_AT_ONCE: usize = 512;

type Request = (TenantId, oneshot::Sender<Resolved>);

pub(crate) struct Resolver(mpsc::UnboundedSender<Request>);

impl Resolver {
    /// Its task ends when it is dropped.
    pub fn start(store: Store) -> Self {
        let (requests, queue) = mpsc::unbounded_channel();
        tokio::spawn(serve(store, queue));
        Self(requests)
    }

    /// `None` if Redis does not answer at once. Publishing needs only RabbitMQ, so the producer then goes by the name.
    pub async fn resolve(&self, name: &TenantId) -> Option<Resolved> {
        let (reply, answer) = oneshot::channel();
        self.0.send((name.clone(), reply)).ok()?;
        answer.await.ok()
    }
}

async fn serve(store: Store, mut queue: mpsc::UnboundedReceiver<Request>) {
    let mut skip_until = Instant::now();
    let mut batch = Vec::new();
    while queue.recv_many(&mut batch, MOST_AT_ONCE).await > 0 {
        let (names, replies): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
        if Instant::now() < skip_until {
            continue;
        }
        let store = store.clone();
        // In a task that outlives the wait, so that a connection which hangs is found out and replaced.
        let lookup = tokio::spawn(async move { store.resolve_all(&names).await });
        let Ok(Ok(Ok(found))) = tokio::time::timeout(ANSWER_WITHIN, lookup).await else {
            skip_until = Instant::now() + SKIP_FOR;
            continue;
        };
        for (reply, resolved) in replies.into_iter().zip(found) {
            // A caller that has gone needs no answer.
            let _ = reply.send(resolved);
        }
    }
}
