//! What must hold whatever has happened.

use super::world::{Subscriber, World};
use crate::prelude::*;
use tallyhook_core::delivery::{Numbered, Status};
use tallyhook_store::{Admission, Entry, Query, REMEMBER_IDS, Task, Work};

/// Read in small pages, so that their seams are tested too.
async fn log(world: &World, sub: &Subscriber, status: Option<Status>, newest_first: bool) -> Vec<Entry> {
    let stored = world.product.read(&sub.stored).await;
    let mut query = Query { status, newest_first, limit: 17, payloads: status.is_none(), ..Query::default() };
    let mut all = Vec::new();
    loop {
        let page = world.product.history.page(&stored, &query).await.unwrap().unwrap();
        all.extend(page.entries);
        match page.next {
            Some(next) if newest_first => query.to = next - 1,
            Some(next) => query.from = next + 1,
            None => return all,
        }
    }
}

async fn numbers(world: &World, sub: &Subscriber, status: Status, newest_first: bool) -> Vec<u64> {
    sorted(log(world, sub, Some(status), newest_first).await.iter().map(|entry| entry.event.increment_id).collect())
}

/// A number stands for one event for ever.
fn check_event(world: &World, sub: &Subscriber, seen: &Numbered) {
    let taken = &world.events[sub.numbered[seen.increment_id as usize - 1]];
    let payload = if taken.is_erased { "null" } else { &taken.event.payload };
    assert_eq!((&*seen.id, &*seen.payload), (&*taken.event.id, payload), "number {}", seen.increment_id);
    assert_eq!(seen.erased, taken.has_ended(), "number {}", seen.increment_id);
}

pub async fn check_logs(world: &World) {
    for sub in &world.subs {
        let state = world.product.read(&sub.stored).await.state;
        assert_eq!(state.last, sub.numbered.len() as u64);
        let entries = log(world, sub, None, false).await;
        let whole_from = if world.has_archive() { 1 } else { state.oldest };
        let listed = entries.iter().map(|entry| entry.event.increment_id).filter(|number| *number >= whole_from);
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(whole_from..=state.last), "the log has a gap");
        for entry in &entries {
            check_event(world, sub, &entry.event);
            let number = entry.event.increment_id;
            let has_ended = world.events[sub.numbered[number as usize - 1]].has_ended();
            let is_explained = match entry.status {
                Status::Pending => true,
                Status::Delivered => sub.delivered.contains(&number),
                Status::Failed => sub.attempted.contains(&number) || has_ended,
                Status::Skipped => sub.may_skip || has_ended || sub.skipped_at_cap.contains(&number),
            };
            assert!(is_explained, "{number} is {:?}", entry.status);
        }
        check_indexes(world, sub, &entries, state.pending - state.replay_left.unwrap_or(0)).await;
        check_feed_head(world, sub).await;
    }
}

async fn check_feed_head(world: &World, sub: &Subscriber) {
    let page = world.product.store.page(&sub.stored, &Query::default()).await.unwrap().unwrap();
    assert_eq!(page.visible, if world.is_paused { sub.last_before_pause } else { page.head }, "the feed's head");
}

/// The lists by status, and the count of what is pending, agree with the whole log.
async fn check_indexes(world: &World, sub: &Subscriber, entries: &[Entry], pending: u64) {
    // One that is erased while it is parked reads as skipped, but is not listed so until it has left Redis.
    let may_be_parked = |entry: &&Entry| world.has_archive() && entry.event.erased && entry.status == Status::Skipped;
    let unsure = Vec::from_iter(entries.iter().filter(may_be_parked).map(|entry| entry.event.increment_id));
    for status in Status::ALL {
        let mut listed = numbers(world, sub, status, entries.len().is_multiple_of(2)).await;
        let with_status = entries.iter().filter(|entry| entry.status == status).map(|entry| entry.event.increment_id);
        let mut expected = Vec::from_iter(with_status);
        if status == Status::Skipped {
            listed.retain(|number| !unsure.contains(number));
            expected.retain(|number| !unsure.contains(number));
        }
        assert_eq!(listed, expected, "{status:?}");
        if status == Status::Pending {
            assert_eq!(pending as usize, listed.len(), "{listed:?}");
        }
    }
}

pub async fn check_request(world: &mut World, task: &Task) {
    assert!(!world.is_paused, "a request was made during a pause");
    let index = world.subs.iter().position(|sub| sub.stored.location == task.version.location);
    let index = index.expect("a deleted subscription is sent nothing");
    let sub = &world.subs[index];
    let sent = Vec::from_iter(task.work.events().iter().map(|event| event.increment_id));
    let pending = numbers(world, sub, Status::Pending, false).await;
    assert!(!sent.is_empty() && sent.iter().all(|number| pending.contains(number)), "{sent:?} are not pending");
    assert!(!sub.stored.subscription.spec.ordered || sent[0] == pending[0], "{sent:?} went before {}", pending[0]);
    for event in task.work.events() {
        check_event(world, sub, event);
        assert!(!event.erased, "an erased event was sent");
    }
    if let Work::Batch(_, token) = &task.work {
        let name = [token, &sent[0].to_be_bytes()[..]].concat();
        assert_eq!(*world.subs[index].batches.entry(name).or_insert(sent.clone()), sent, "a batch has changed");
    }
}

/// How a repeat of this event must be answered; `None` if its id may have been forgotten.
pub async fn answer_to_repeat(world: &World, index: usize) -> Option<Admission> {
    let taken = &world.events[index];
    if !world.is_current(&taken.event).await {
        return Some(Admission::Unmatched);
    }
    let mut is_remembered = world.product.now.since(taken.at) < REMEMBER_IDS;
    // A replay from the archive makes an event pending again whose id may have gone long ago.
    for sub in world.subs.iter().filter(|sub| !(sub.was_replayed && world.has_archive())) {
        if let Some(place) = sub.numbered.iter().position(|event| *event == index) {
            is_remembered |= numbers(world, sub, Status::Pending, false).await.contains(&(place as u64 + 1));
        }
    }
    is_remembered.then_some(Admission::Repeated)
}

/// Once all has drained, each event has been tried, unless something let it be skipped.
pub fn check_nothing_was_lost(world: &World) {
    for sub in world.subs.iter().filter(|sub| !sub.may_skip) {
        for (number, event) in (1..).zip(&sub.numbered) {
            let is_excused = world.events[*event].has_ended() || sub.skipped_at_cap.contains(&number);
            assert!(is_excused || sub.attempted.contains(&number), "{number} was never sent");
        }
    }
}
