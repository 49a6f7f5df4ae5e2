//! The account of every event that RabbitMQ confirmed and every request that arrived.

use crate::Hit;
use std::{
    collections::{HashMap, HashSet},
    ops::RangeInclusive,
};

/// Each has two plain subscriptions, and an ordered one that takes every tenth of its events.
pub const TENANTS: u64 = 8;
pub const KINDS: u64 = 3;

pub fn is_ordered(sub: u64) -> bool {
    sub % KINDS == 2
}

pub fn is_rare(event: u64) -> bool {
    (event / TENANTS).is_multiple_of(10)
}

fn wants(sub: u64, event: u64) -> bool {
    event % TENANTS == sub / KINDS && (!is_ordered(sub) || is_rare(event))
}

#[derive(Default)]
struct Account {
    /// The event that each number named.
    events: HashMap<u64, u64>,
    refused: HashSet<u64>,
    highest: u64,
    /// For an ordered one: each number that was not the next, with the one before it.
    jumps: Vec<(u64, u64)>,
}

#[derive(Default)]
pub struct Books {
    /// Events 0..confirmed have been.
    pub confirmed: u64,
    accounts: HashMap<u64, Account>,
    pub repeats: u64,
    pub violations: Vec<String>,
}

impl Books {
    /// Refuses about one request in a hundred once, so that retries are always under way.
    pub fn receive(&mut self, hit: &Hit) -> bool {
        let sub = hit.path[1..].parse().unwrap();
        let number = hit.number();
        let event = hit.json()["data"]["n"].as_u64().unwrap();
        let account = self.accounts.entry(sub).or_default();
        if event.is_multiple_of(97) && account.refused.insert(number) {
            return false;
        }
        match account.events.insert(number, event) {
            Some(same) if same == event => self.repeats += 1,
            Some(other) => {
                self.violations.push(format!("number {number} of subscription {sub} named events {other} and {event}"))
            }
            None if is_ordered(sub) && number != account.highest + 1 => account.jumps.push((account.highest, number)),
            None => {}
        }
        account.highest = account.highest.max(number);
        true
    }

    pub fn arrived(&self) -> u64 {
        self.accounts.values().map(|account| account.events.len() as u64).sum()
    }

    pub fn owed(&self) -> u64 {
        2 * self.confirmed + (0..self.confirmed).filter(|event| is_rare(*event)).count() as u64
    }

    /// How many numbers each subscription has had.
    pub fn counts(&self) -> Vec<usize> {
        (0..TENANTS * KINDS).map(|sub| self.accounts.get(&sub).map_or(0, |account| account.events.len())).collect()
    }

    /// How many of the events that a subscription wants are not among these.
    pub fn lacking(&self, sub: u64, got: &HashSet<u64>) -> usize {
        (0..self.confirmed).filter(|event| wants(sub, *event) && !got.contains(event)).count()
    }

    pub fn compare(&mut self, sub: u64, feed: &Feed) {
        let all = self.accounts[&sub].events.iter().map(|(number, event)| (*number, *event));
        let is_served = |(number, _): &(u64, u64)| !is_in(&feed.holes, *number) && !is_in(&feed.expired, *number);
        let mut sent = Vec::from_iter(all.filter(is_served));
        sent.sort_unstable();
        if sent != feed.events {
            let same = sent.iter().zip(&feed.events).take_while(|(a, b)| a == b).count();
            self.violations
                .push(format!("subscription {sub}: its feed has only the first {same} of {} right", sent.len()));
        }
    }

    /// `head` is the last number that Tallyhook says it gave, and `holes` those that it says it skipped.
    pub fn audit(&mut self, sub: u64, head: u64, holes: &[RangeInclusive<u64>]) {
        let got = HashSet::from_iter(self.accounts.entry(sub).or_default().events.values().copied());
        let account = &self.accounts[&sub];
        let lasting = account.events.iter().filter(|(number, _)| !is_in(holes, **number)).map(|(_, event)| *event);
        let lasting = Vec::from_iter(lasting);
        let is_missing = |number: &u64| !account.events.contains_key(number) && !is_in(holes, *number);
        let is_disorder = |(from, to): &&(u64, u64)| to < from || !(from + 1..*to).all(|number| is_in(holes, number));
        let counts = [
            (self.lacking(sub, &got), "confirmed events were lost"),
            ((1..=account.highest.max(head)).filter(is_missing).count(), "numbers are holes"),
            (lasting.len() - lasting.iter().collect::<HashSet<_>>().len(), "events took a second number"),
            (got.iter().filter(|event| !wants(sub, **event)).count(), "events were not its own"),
            (account.jumps.iter().filter(is_disorder).count(), "events came out of their order"),
        ];
        let found = counts.into_iter().filter(|(count, _)| *count > 0);
        self.violations.extend(found.map(|(count, what)| format!("subscription {sub}: {count} {what}")));
    }
}

/// All that a subscription's feed says.
#[derive(Default)]
pub struct Feed {
    /// Each number with the event that it names.
    pub events: Vec<(u64, u64)>,
    /// The numbers that it declares to have skipped.
    pub holes: Vec<RangeInclusive<u64>>,
    pub expired: Vec<RangeInclusive<u64>>,
}

fn is_in(runs: &[RangeInclusive<u64>], number: u64) -> bool {
    runs.iter().any(|run| run.contains(&number))
}
