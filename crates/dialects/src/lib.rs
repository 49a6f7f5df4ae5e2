//! Wire formats. A dialect is all that a receiver can observe of a sender: envelope, signature, what
//! counts as success, timeouts, retries and handshake. No I/O.
//!
//! A new dialect is one module that implements [`Dialect`], and one entry in [`ALL`].

pub mod signing;
pub mod sns;
pub mod standard;
pub mod svix;

mod courierinvoice;
mod custom;
mod message;
mod payload;
mod profile;
mod quaderno;
mod rotageek;
mod sender;
mod shipstream;
#[cfg(test)]
mod testing;

pub use message::{Addressee, Content, Message, MessageId, Request};
pub use payload::php_style;
pub use profile::{Choice, Handshake, Profile, Shape, Snippet};
pub use sender::Sender;

use tallyhook_core::{
    Event, Invalid, Secret, Spec, Subscription, delivery::Verdict, event::Rejection, ids, subscription::Options,
};

pub static ALL: &[&dyn Dialect] = &[
    &standard::Standard,
    &custom::Custom,
    &shipstream::ShipStream,
    &quaderno::Quaderno,
    &rotageek::Rotageek,
    &courierinvoice::CourierInvoice,
    &sns::SNS,
    &sns::TABS,
    &svix::Svix,
];

pub trait Dialect: Sync {
    fn name(&self) -> &'static str;

    fn profile(&self) -> Profile;

    /// Checks the secret and the options, and does once what every request would otherwise repeat.
    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid>;

    /// `old` is the one that it replaces, if any.
    fn new_secret(&self, _options: &Options, _old: Option<&Secret>) -> Secret {
        Secret::new(ids::random_text(32))
    }

    /// What an answer with this status means. No answer at all is always retried.
    fn judge(&self, status: u16) -> Verdict {
        if (200..300).contains(&status) { Verdict::Delivered } else { Verdict::Retry }
    }

    /// Texts that no two of a tenant's subscriptions in this dialect may share.
    fn unique(&self, _spec: &Spec) -> Vec<String> {
        Vec::new()
    }

    /// The events that this one stands for, if it is of a type that this dialect takes apart.
    fn expand(&self, _event: &Event) -> Option<Result<Vec<Event>, Rejection>> {
        None
    }
}

/// One subscription's way of writing requests.
pub trait Writer: Send + Sync {
    /// The body and the dialect's own headers. An error fails the delivery, with no retry.
    fn write(&self, message: &Message<'_>) -> Result<Request, String>;

    /// The names of those headers, which extra headers may not take.
    fn header_names(&self) -> Vec<String>;

    fn snippet(&self) -> Snippet;

    /// Whether writing may take too long for an async thread.
    fn is_slow(&self) -> bool {
        false
    }

    /// The key that verifies its signatures, if that is not the secret.
    fn public_key(&self) -> Option<String> {
        None
    }
}

pub fn find(name: &str) -> Result<&'static dyn Dialect, Invalid> {
    ALL.iter().copied().find(|dialect| dialect.name() == name).ok_or_else(|| {
        let names: Vec<_> = ALL.iter().map(|dialect| dialect.name()).collect();
        Invalid::new("dialect", format!("must be one of {}", names.join(", ")))
    })
}

/// Refuses what [`expand`] would.
pub fn check(event: &Event) -> Result<(), Rejection> {
    ALL.iter().find_map(|dialect| dialect.expand(event)).transpose().map(drop)
}

/// The events that a published one stands for: itself, unless a dialect takes it apart.
pub fn expand(event: Event) -> Result<Vec<Event>, Rejection> {
    ALL.iter().find_map(|dialect| dialect.expand(&event)).unwrap_or_else(|| Ok(vec![event]))
}

/// A subscription's settings when its owner chooses nothing but the options.
pub fn defaults(dialect: &dyn Dialect, options: &Options) -> Spec {
    let profile = dialect.profile();
    Spec {
        url: String::new(),
        description: String::new(),
        topics: vec!["*".into()],
        channels: Vec::new(),
        dialect: dialect.name().into(),
        options: Options::new(),
        secret: dialect.new_secret(options, None),
        headers: Default::default(),
        retry: profile.retry,
        on_exhausted: profile.on_exhausted,
        timeout: profile.timeout,
        max_in_flight: 32,
        ordered: false,
        rate_limit: None,
        batch: profile.batch,
        filter: None,
        oauth2: None,
        tls: None,
    }
}
