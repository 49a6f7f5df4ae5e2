//! When a producer must next tell each partition that its session is there.

use std::time::{Duration, Instant};
use tallyhook_store::Presence;

const RENEW_EVERY: Duration = Duration::from_secs(60);
const AFTER_FAILURE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
struct Due {
    /// `None` while a task is telling it.
    at: Option<Instant>,
    presence: Presence,
    /// There is news for it since that task began.
    is_outdated: bool,
}

pub(crate) struct Presences(Vec<Due>);

impl Presences {
    pub fn new(partitions: u16) -> Self {
        Self(vec![Due { at: Some(Instant::now()), presence: Presence::Present, is_outdated: false }; partitions.into()])
    }

    pub fn tell_now(&mut self, partition: u16) {
        let due = &mut self.0[usize::from(partition)];
        due.at = due.at.map(|_| Instant::now());
        due.is_outdated = true;
    }

    pub fn take_over(&mut self) {
        for partition in 0..self.0.len() {
            self.0[partition].presence = Presence::TakingOver;
            self.tell_now(partition as u16);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.0.iter().filter_map(|due| due.at).min()
    }

    /// Those that are due. One that `must_wait` is looked at again soon.
    pub fn begin(&mut self, must_wait: impl Fn(u16) -> bool) -> Vec<(u16, Presence)> {
        let now = Instant::now();
        let mut begun = Vec::new();
        for (partition, due) in (0..).zip(&mut self.0).filter(|(_, due)| due.at.is_some_and(|at| at <= now)) {
            due.at = must_wait(partition).then(|| now + AFTER_FAILURE / 10);
            due.is_outdated = false;
            begun.extend(due.at.is_none().then_some((partition, due.presence)));
        }
        begun
    }

    /// True if the partition has heard all that there is to tell.
    pub fn end(&mut self, partition: u16, was_heard: bool) -> bool {
        let due = &mut self.0[usize::from(partition)];
        let is_done = was_heard && !due.is_outdated;
        let pause = match (is_done, was_heard) {
            (true, _) => RENEW_EVERY,
            (_, true) => Duration::ZERO,
            _ => AFTER_FAILURE,
        };
        due.at = Some(Instant::now() + pause);
        due.presence = if is_done { Presence::Present } else { due.presence };
        is_done
    }
}
