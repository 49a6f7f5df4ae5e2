//! A receiver as the docs teach it: it keeps only a position, so it drops an event whose number it has had.

use crate::{Hit, Sub, rig::ADMIN_TOKEN};
use std::{
    collections::HashSet,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};
use tallyhook_receiver::{Feed, Options, Receiver, Step, Verifier};
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
pub struct Seen {
    pub position: u64,
    pub events: HashSet<u64>,
    pub holes: usize,
}

pub struct Follower {
    receiver: Receiver,
    seen: Arc<Mutex<Seen>>,
    _following: AbortOnDropHandle<()>,
}

impl Seen {
    fn note(&mut self, step: Step) {
        match step {
            Step::Event(event) => {
                let data: serde_json::Value = serde_json::from_str(event.data.get()).unwrap();
                self.events.insert(data["n"].as_u64().unwrap());
                self.position = event.increment_id;
            }
            Step::Hole(hole) => {
                self.holes += 1;
                self.position = *hole.numbers.end();
            }
        }
    }
}

impl Follower {
    pub fn start(sub: &Sub) -> Self {
        let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(10)).build().unwrap();
        let feed = Feed::with_client(client, sub.feed_url(), ADMIN_TOKEN);
        let options = Options { tail_check: Duration::from_secs(3), ..Options::default() };
        let receiver = Receiver::new(Verifier::new(&sub.secret).unwrap(), feed, 0, options);
        let seen: Arc<Mutex<Seen>> = Arc::default();
        let reading = receiver.clone();
        let noting = seen.clone();
        let following = tokio::spawn(async move {
            loop {
                // The feed is away during many faults, and the receiver tries again by itself.
                if let Ok(step) = reading.next_or_hole().await {
                    noting.lock().unwrap().note(step);
                }
            }
        });
        Self { receiver, seen, _following: AbortOnDropHandle::new(following) }
    }

    pub fn take(&self, hit: &Hit) {
        self.receiver.accept(&hit.headers, &hit.body).unwrap();
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }
}
