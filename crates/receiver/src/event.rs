use serde::Deserialize;
use serde_json::value::RawValue;

/// The standard envelope.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Event {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// RFC 3339.
    pub timestamp: String,
    pub increment_id: u64,
    /// The payload, exactly as it was published.
    pub data: Box<RawValue>,
    /// Its payload has been erased, and `data` is null.
    #[serde(default)]
    pub erased: bool,
    /// It was fetched from the feed, not received in a request.
    #[serde(skip)]
    pub from_feed: bool,
}

impl Event {
    /// The events in a request's body: one, or a batch's.
    pub fn parse(body: &[u8]) -> Result<Vec<Self>, serde_json::Error> {
        #[derive(Deserialize)]
        struct Batch {
            events: Option<Vec<Event>>,
        }
        match serde_json::from_slice::<Batch>(body)?.events {
            Some(events) => Ok(events),
            None => serde_json::from_slice(body).map(|event| vec![event]),
        }
    }
}
