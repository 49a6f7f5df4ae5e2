//! The steps that walks are made of. Each names things by a number that wraps round, so any walk is a valid one.

use proptest::{collection::vec, option, prelude::*, sample::select};
use tallyhook_core::{Span, delivery::Status};
use tallyhook_store::Action;

pub const TENANTS: [&str; 3] = ["ada", "bo", "cy"];

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub ordered: bool,
    pub batched: bool,
    pub rate_limited: bool,
}

/// What an endpoint does with a request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Response {
    Accepts,
    IsDown,
    TimesOut,
    Refuses,
    IsGone,
    IsNotAsked,
}

/// The small things that a tenant can have Redis keep.
#[derive(Debug, Clone, Copy)]
pub enum Trinket {
    Record,
    Key,
    OwnKey,
    NoKey,
    Link,
    RevokedLink,
    Reply,
    Reservation,
}

#[derive(Debug, Clone)]
pub enum Step {
    Subscribe {
        tenant: usize,
        settings: Settings,
    },
    /// With no URL, until it is edited.
    SubscribeToFeed {
        tenant: usize,
    },
    Edit {
        sub: usize,
        settings: Settings,
    },
    Control {
        sub: usize,
        action: Action,
    },
    Publish {
        tenant: usize,
        count: usize,
        bytes: usize,
    },
    /// An earlier event comes again, perhaps one of a tenant that has been deleted since.
    Repeat {
        event: usize,
    },
    /// Reports on as many of the requests that are held, and takes more.
    Poll {
        responses: Vec<Response>,
        requests: usize,
    },
    Replay {
        sub: usize,
        status: Option<Status>,
        from: u64,
        length: u64,
    },
    Erase {
        event: usize,
    },
    Cancel {
        event: usize,
    },
    /// Pauses or resumes all sending.
    SetPaused(bool),
    Keep {
        tenant: usize,
        trinket: Trinket,
    },
    DeleteTenant {
        tenant: usize,
    },
    Wait(Span),
    Work,
    Archive,
    Expire,
    Evict,
}

fn settings() -> impl Strategy<Value = Settings> {
    any::<[bool; 3]>().prop_map(|[ordered, batched, rate_limited]| Settings { ordered, batched, rate_limited })
}

fn responses() -> impl Strategy<Value = Vec<Response>> {
    let any_response = prop_oneof![
        10 => Just(Response::Accepts),
        10 => select(&[Response::IsDown, Response::IsDown, Response::TimesOut][..]),
        1 => select(&[Response::Refuses, Response::IsGone, Response::IsNotAsked][..]),
    ];
    // Most polls have nothing but successes.
    prop_oneof![vec(Just(Response::Accepts), 0..12), vec(any_response, 0..12)]
}

fn step() -> impl Strategy<Value = Step> {
    use Trinket::*;
    let tenant = || 0..TENANTS.len();
    let index = || 0..200_usize;
    let actions = &[Action::Resume, Action::Resume, Action::Resume, Action::Pause, Action::Disable, Action::Delete];
    let trinkets = &[Record, Key, OwnKey, NoKey, Link, RevokedLink, Reply, Reservation];
    let waits = vec![Span::seconds(1), Span::seconds(3), Span::seconds(6), Span::seconds(70), Span::minutes(13)];
    prop_oneof![
        20 => (tenant(), 1..12_usize, select(&[0, 0, 300, 1500][..]))
            .prop_map(|(tenant, count, bytes)| Step::Publish { tenant, count, bytes }),
        28 => (responses(), 1..12_usize).prop_map(|(responses, requests)| Step::Poll { responses, requests }),
        10 => select(waits).prop_map(Step::Wait),
        6 => Just(Step::Work),
        6 => Just(Step::Archive),
        3 => Just(Step::Expire),
        2 => Just(Step::Evict),
        6 => index().prop_map(|event| Step::Repeat { event }),
        3 => index().prop_map(|event| Step::Erase { event }),
        3 => index().prop_map(|event| Step::Cancel { event }),
        4 => select(&[true, false, false][..]).prop_map(Step::SetPaused),
        3 => (tenant(), settings()).prop_map(|(tenant, settings)| Step::Subscribe { tenant, settings }),
        2 => tenant().prop_map(|tenant| Step::SubscribeToFeed { tenant }),
        3 => (index(), settings()).prop_map(|(sub, settings)| Step::Edit { sub, settings }),
        5 => (index(), select(&actions[..])).prop_map(|(sub, action)| Step::Control { sub, action }),
        5 => (index(), option::of(select(&Status::ALL[..])), 0..20_u64, 0..60_u64)
            .prop_map(|(sub, status, from, length)| Step::Replay { sub, status, from, length }),
        4 => (tenant(), select(&trinkets[..])).prop_map(|(tenant, trinket)| Step::Keep { tenant, trinket }),
        1 => tenant().prop_map(|tenant| Step::DeleteTenant { tenant }),
    ]
}

/// It begins with a few subscriptions, since little can happen without.
pub fn walk() -> impl Strategy<Value = Vec<Step>> {
    let subscribe = (0..TENANTS.len(), settings()).prop_map(|(tenant, settings)| Step::Subscribe { tenant, settings });
    (vec(subscribe, 1..5), vec(step(), 0..160)).prop_map(|(first, rest)| [first, rest].concat())
}
