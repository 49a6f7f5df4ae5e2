//! Puts numbered items in order, and tells a gap from mere reordering. No I/O, and no clock of its own.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// It will come out of `pop` in its turn, unless lower numbers need its room.
    New,
    /// It has been seen before.
    Repeat,
}

pub struct Tracker<T> {
    position: u64,
    /// The highest number known to exist.
    head: u64,
    held: BTreeMap<u64, (T, usize)>,
    bytes: usize,
    most_bytes: usize,
    /// Every number up to the first has been known to exist since the second.
    awaited: Option<(u64, Instant)>,
}

impl<T> Tracker<T> {
    /// What each item is charged beside its own size.
    const OVERHEAD: usize = 128;

    /// `position` is the last number already dealt with. Beyond `most_bytes` the highest numbers are
    /// let go, and later show as a gap; the lowest is always kept.
    pub fn new(position: u64, most_bytes: usize) -> Self {
        Self { position, head: position, held: BTreeMap::new(), bytes: 0, most_bytes, awaited: None }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes
    }

    pub fn offer(&mut self, number: u64, item: T, bytes: usize, now: Instant) -> Arrival {
        if number <= self.position || self.held.contains_key(&number) {
            return Arrival::Repeat;
        }
        self.held.insert(number, (item, bytes + Self::OVERHEAD));
        self.bytes += bytes + Self::OVERHEAD;
        while self.bytes > self.most_bytes && self.held.len() > 1 {
            self.bytes -= self.held.pop_last().map_or(0, |(_, (_, bytes))| bytes);
        }
        self.learn_head(number, now);
        Arrival::New
    }

    /// Notes that numbers up to `head` exist, which reveals a loss at the tail.
    pub fn learn_head(&mut self, head: u64, now: Instant) {
        self.head = self.head.max(head);
        self.watch(now);
    }

    /// The next item in order, if it is here.
    pub fn pop(&mut self, now: Instant) -> Option<T> {
        let (item, bytes) = self.held.remove(&(self.position + 1))?;
        self.position += 1;
        self.bytes -= bytes;
        self.watch(now);
        Some(item)
    }

    /// Gives up on what is missing below `number`, as far as the first item that is here.
    pub fn skip_to(&mut self, number: u64, now: Instant) {
        let next = self.held.keys().next().map_or(number, |first| number.min(*first));
        self.position = self.position.max(next.saturating_sub(1));
        self.learn_head(self.position, now);
    }

    fn watch(&mut self, now: Instant) {
        self.awaited.take_if(|(through, _)| *through <= self.position);
        if self.head > self.position {
            self.awaited.get_or_insert((self.head, now));
        }
    }

    /// The numbers that hold up the rest, and since when they have been known to exist.
    pub fn missing(&self) -> Option<(RangeInclusive<u64>, Instant)> {
        let last = self.held.keys().next().map_or(self.head, |first| first - 1);
        self.awaited.filter(|_| last > self.position).map(|(_, since)| (self.position + 1..=last, since))
    }

    /// What has been missing for longer than reordering would explain.
    pub fn gap(&self, patience: Duration, now: Instant) -> Option<RangeInclusive<u64>> {
        self.missing().filter(|(_, since)| now.duration_since(*since) >= patience).map(|(numbers, _)| numbers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    const PATIENCE: Duration = Duration::from_millis(100);

    /// Sends 1..=total, a millisecond apart, over a network that delays, repeats and loses. Returns what
    /// came out, and how many gaps were reported and filled.
    fn simulate(seed: u64, total: u64, loss: f64, most_bytes: usize) -> (Vec<u64>, usize) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut arrivals = BTreeMap::<u64, Vec<u64>>::new();
        for number in 1..=total {
            for _ in 0..if rng.random_bool(loss) { 0 } else { rng.random_range(1..=3) } {
                arrivals.entry(number + rng.random_range(0..40)).or_default().push(number);
            }
        }
        let start = Instant::now();
        let mut tracker = Tracker::new(0, most_bytes);
        let mut out = Vec::new();
        let mut gaps = 0;
        for tick in 0..total * 200 {
            let now = start + Duration::from_millis(tick);
            for number in arrivals.remove(&tick).unwrap_or_default() {
                tracker.offer(number, number, 100, now);
            }
            if tick == total + 50 {
                tracker.learn_head(total, now);
            }
            if let Some(gap) = tracker.gap(PATIENCE, now) {
                gaps += 1;
                gap.take(20).for_each(|number| assert_eq!(tracker.offer(number, number, 100, now), Arrival::New));
            }
            assert!(tracker.held_bytes() <= most_bytes, "seed {seed}");
            out.extend(std::iter::from_fn(|| tracker.pop(now)));
            if tracker.position() == total && arrivals.is_empty() {
                break;
            }
        }
        (out, gaps)
    }

    #[test]
    fn each_number_comes_out_once_and_in_order() {
        for seed in 0..200 {
            let loss = [0.02, 0.3, 1.0][seed as usize % 3];
            let most_bytes = [300, 3000, 1 << 20, 1 << 20][seed as usize % 4];
            let (out, _) = simulate(seed, 300, loss, most_bytes);
            assert!(out.into_iter().eq(1..=300), "seed {seed}");
        }
    }

    #[test]
    fn reordering_alone_is_never_a_gap() {
        for seed in 0..100 {
            assert_eq!(simulate(seed, 300, 0.0, 1 << 20), ((1..=300).collect(), 0), "seed {seed}");
        }
    }

    #[test]
    fn skipping_keeps_what_is_here() {
        let now = Instant::now();
        let mut tracker = Tracker::new(0, 1000);
        tracker.offer(4, 'd', 1, now);
        assert_eq!(tracker.gap(PATIENCE, now + PATIENCE), Some(1..=3));
        tracker.skip_to(9, now);
        assert_eq!((tracker.pop(now), tracker.pop(now)), (Some('d'), None));
    }
}
