//! A new subscription or a change to one, as its owner writes it.

use crate::{
    Invalid, Secret, Span, Spec,
    headers::{Headers, MASK},
    retry::{OnExhausted, Schedule},
    subscription::{Batch, OAuth2, Options, Tls},
};
use serde::{Deserialize, Deserializer};

/// Absent is `None`; null is `Some(None)`.
pub type Field<T> = Option<Option<T>>;

pub fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(input: D) -> Result<Field<T>, D::Error> {
    Option::deserialize(input).map(Some)
}

/// A subscription's settings. None is required. In a change, a field left out stays as it is, and
/// null restores the default or turns the feature off.
#[derive(Clone, Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = SubscriptionSettings)]
pub struct Draft {
    /// Where requests go: http or https. With none, events are only kept for the feed. It can be added later, and
    /// cannot be taken away.
    pub url: Option<String>,
    /// The wire format: `standard` unless given. It cannot be changed later.
    pub dialect: Option<String>,
    /// The signing secret: made for you unless given.
    pub secret: Option<Secret>,
    /// A note for people.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    pub description: Field<String>,
    /// Event types to receive; `*` matches any run of characters, and `#` any number of words. Default: all.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub topics: Field<Vec<String>>,
    /// Take only events that have one of these. Default: events with any channel or none.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<String>>)]
    pub channels: Field<Vec<String>>,
    /// The dialect's own options.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Object>)]
    pub options: Field<Options>,
    /// Extra headers for every request.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<std::collections::BTreeMap<String, String>>)]
    pub headers: Field<Headers>,
    /// Up to 100 delays between attempts.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Vec<Span>>)]
    pub retry: Field<Schedule>,
    /// What follows the last retry.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<OnExhausted>)]
    pub on_exhausted: Field<OnExhausted>,
    /// How long a request may take.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Span>)]
    pub timeout: Field<Span>,
    /// Most requests at once, over all deliverers.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<u32>)]
    pub max_in_flight: Field<u32>,
    /// One request at a time, in number order.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<bool>)]
    pub ordered: Field<bool>,
    /// Requests a second, retries included.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<f64>)]
    pub rate_limit: Field<f64>,
    /// Several events in one request.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Batch>)]
    pub batch: Field<Batch>,
    /// A CEL condition over `type` and `data`.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    pub filter: Field<String>,
    /// Fetch a bearer token for the endpoint.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<OAuth2>)]
    pub oauth2: Field<OAuth2>,
    /// A private authority or a client certificate.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<Tls>)]
    pub tls: Field<Tls>,
}

impl Draft {
    /// `current` with this draft's fields; those set to null come from `defaults`.
    pub fn apply(self, current: &Spec, defaults: &Spec) -> Result<Spec, Invalid> {
        let same_dialect = self.dialect.is_none_or(|dialect| dialect == current.dialect);
        Invalid::unless(same_dialect, "dialect", "cannot be changed; create another subscription")?;
        macro_rules! pick {
            ($field:ident) => {
                self.$field.map_or_else(|| current.$field.clone(), |new| new.unwrap_or_else(|| defaults.$field.clone()))
            };
        }
        let names_url = self.url.is_some();
        let mut spec = Spec {
            url: self.url.unwrap_or_else(|| current.url.clone()),
            dialect: current.dialect.clone(),
            secret: self.secret.unwrap_or_else(|| current.secret.clone()),
            description: pick!(description),
            topics: pick!(topics),
            channels: pick!(channels),
            options: match self.options {
                Some(chosen) => defaults.options.clone().into_iter().chain(chosen.unwrap_or_default()).collect(),
                None => current.options.clone(),
            },
            headers: pick!(headers),
            retry: pick!(retry),
            on_exhausted: pick!(on_exhausted),
            timeout: pick!(timeout),
            max_in_flight: pick!(max_in_flight),
            ordered: pick!(ordered),
            rate_limit: self.rate_limit.unwrap_or(current.rate_limit),
            batch: self.batch.unwrap_or(current.batch),
            filter: self.filter.unwrap_or_else(|| current.filter.clone()),
            oauth2: self.oauth2.unwrap_or_else(|| current.oauth2.clone()),
            tls: self.tls.unwrap_or_else(|| current.tls.clone()),
        };
        if spec.is_feed_only() {
            Invalid::unless(!names_url, "url", "is required")?;
            let cause = "is required with this dialect. Only a `standard` subscription can do without one, since the \
                feed has that format";
            Invalid::unless(spec.dialect == "standard", "url", cause)?;
        }
        // One that is stored already may stay, so that its subscription can still be changed.
        for (index, new) in spec.topics.iter().enumerate().filter(|(_, topic)| !current.topics.contains(topic)) {
            if let Some(correction) = crate::topic::correction(new) {
                return Err(Invalid::new(format!("topics[{index}]"), format!("would match nothing; {correction}")));
            }
        }
        if let Some(new) = spec.filter.as_ref().filter(|_| spec.filter != current.filter) {
            crate::filter::Filter::check_new(new)?;
        }
        unmask(&mut spec, current)?;
        Ok(spec)
    }
}

/// Puts back the credentials that a reply hid, so that a client may send back what it read.
fn unmask(spec: &mut Spec, current: &Spec) -> Result<(), Invalid> {
    const HIDDEN: &str = "holds the mask that hides a credential; give the credential itself";
    if spec.secret.expose() == MASK {
        spec.secret = current.secret.clone();
    }
    if spec.url == current.masked_url() {
        spec.url.clone_from(&current.url);
    }
    Invalid::unless(!spec.url.contains(&format!("{MASK}@")), "url", HIDDEN)?;
    for (name, value) in spec.headers.iter_mut().filter(|(_, value)| *value == MASK) {
        value.clone_from(current.headers.get(name).ok_or_else(|| Invalid::new(format!("headers.{name}"), HIDDEN))?);
    }
    if let Some(oauth2) = spec.oauth2.as_mut().filter(|oauth2| oauth2.client_secret.expose() == MASK) {
        let old = current.oauth2.as_ref().ok_or_else(|| Invalid::new("oauth2.client_secret", HIDDEN))?;
        oauth2.client_secret = old.client_secret.clone();
    }
    if let Some(tls) = spec.tls.as_mut().filter(|tls| tls.client_key.as_ref().is_some_and(|k| k.expose() == MASK)) {
        tls.client_key = current.tls.as_ref().and_then(|old| old.client_key.clone());
    }
    Ok(())
}
