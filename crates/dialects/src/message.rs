//! What a dialect is given, and what it gives back.

use crate::sns::Identity;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};
use std::fmt;
use tallyhook_core::{
    Timestamp,
    delivery::{Notice, Numbered},
    ids,
};

pub struct Message<'a> {
    pub id: MessageId,
    pub content: Content<'a>,
    /// The time of this attempt, by the clock that receivers compare with theirs.
    pub sent_at: Timestamp,
    /// The same by Redis's clock, which all instances share.
    pub now: Timestamp,
    /// Given if the dialect's profile asks for it.
    pub identity: Option<&'a Identity>,
}

#[derive(Clone, Copy)]
pub enum Content<'a> {
    One(&'a Numbered),
    Batch(&'a [Numbered]),
    /// With the time at which it was issued.
    Notice(Notice, Timestamp),
}

impl<'a> Content<'a> {
    pub fn events(self) -> &'a [Numbered] {
        match self {
            Self::One(event) => std::slice::from_ref(event),
            Self::Batch(events) => events,
            Self::Notice(..) => &[],
        }
    }

    pub(crate) fn one(self) -> Result<&'a Numbered, String> {
        match self {
            Self::One(event) => Ok(event),
            _ => Err("this dialect sends one event in a request".into()),
        }
    }
}

/// A subscription, as far as its requests' ids depend on it.
#[derive(Clone, Copy)]
pub struct Addressee<'a> {
    pub id: &'a str,
    pub sid: u32,
    /// Lower numbers keep the ids that an earlier version gave them, which are only a hash.
    pub traceable_from: u64,
}

/// An id is the start of a hash, and then its delivery's sid and number. So it can be looked up with no index.
const NUMBER_BITS: u32 = 48;
const PLACE_BITS: u32 = u32::BITS + NUMBER_BITS;

/// Makes the sid and number look as random as the rest, so that every part of an id is unique.
fn mask(check: u128) -> u128 {
    let digest = ids::digest(&[&check.to_be_bytes()]);
    u128::from_be_bytes(std::array::from_fn(|index| digest[index])) % (1 << PLACE_BITS)
}

/// Derived, not stored, so it is the same on every retry and replay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MessageId([u8; 16]);

impl MessageId {
    /// `token` tells a batch from a later one with the same members.
    pub fn new(of: Addressee<'_>, content: Content<'_>, token: &[u8]) -> Self {
        let (number, name) = match (content, content.events().first()) {
            (Content::Notice(_, issued), _) => (issued.0, ""),
            (_, first) => first.map_or((0, ""), |event| (event.increment_id, &event.id)),
        };
        let digest = ids::digest(&[of.id.as_bytes(), &number.to_be_bytes(), name.as_bytes(), token]);
        let hash = u128::from_be_bytes(std::array::from_fn(|index| digest[index]));
        if number < of.traceable_from || content.events().is_empty() {
            return Self(hash.to_be_bytes());
        }
        let check = hash >> PLACE_BITS << PLACE_BITS;
        let place = u128::from(of.sid) << NUMBER_BITS | u128::from(number);
        Self((check | (place ^ mask(check))).to_be_bytes())
    }

    /// The sid and number that an id would stand for, if it is one that tells.
    pub fn trace(text: &str) -> Option<(u32, u64)> {
        let id = u128::from_str_radix(text.strip_prefix("msg_").filter(|digits| digits.len() == 32)?, 16).ok()?;
        let check = id >> PLACE_BITS << PLACE_BITS;
        let place = id ^ check ^ mask(check);
        Some(((place >> NUMBER_BITS) as u32, (place % (1 << NUMBER_BITS)) as u64))
    }

    pub fn random() -> Self {
        Self(ids::random_bytes())
    }

    /// The same id, shaped as a version 4 UUID.
    pub fn uuid(self) -> String {
        let mut bytes = self.0;
        (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
        [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group])).join("-")
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "msg_{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Debug)]
pub struct Request {
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub(crate) fn new(content_type: &'static str, body: String) -> Self {
        let mut headers = HeaderMap::with_capacity(8);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        Self { headers, body: body.into() }
    }

    pub(crate) fn json(body: String) -> Self {
        Self::new("application/json", body)
    }

    /// Sets a header, with whatever could break it percent-encoded.
    pub(crate) fn with(mut self, name: impl IntoName, value: String) -> Self {
        let fits = |byte: u8| (b' '..=b'~').contains(&byte);
        let format_one = |byte: u8| if fits(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") };
        let value = if value.bytes().all(fits) { value } else { value.bytes().map(format_one).collect() };
        self.headers.insert(name.into_name(), HeaderValue::try_from(value).expect("only printable ASCII is left"));
        self
    }
}

pub(crate) trait IntoName {
    fn into_name(self) -> HeaderName;
}

impl IntoName for &'static str {
    fn into_name(self) -> HeaderName {
        HeaderName::from_static(self)
    }
}

impl IntoName for HeaderName {
    fn into_name(self) -> HeaderName {
        self
    }
}
