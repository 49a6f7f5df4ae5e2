//! Writes one request, for the dialects' unit tests.

use crate::{Content, Message, MessageId, Request, Sender};
use tallyhook_core::{Spec, Subscription, Timestamp, delivery::Numbered};

pub fn event(payload: &str) -> Numbered {
    let accepted_at = Timestamp(1_387_092_819_387);
    Numbered {
        increment_id: 7,
        id: "e1".into(),
        kind: "a.b".into(),
        accepted_at,
        payload: payload.into(),
        published_at: accepted_at,
        ..Numbered::default()
    }
}

pub fn request(dialect: &str, options: serde_json::Value, payload: &str) -> Result<Request, String> {
    let options = options.as_object().unwrap().clone();
    let now = Timestamp(1_387_092_900_000);
    let spec = Spec { options: options.clone(), ..crate::defaults(crate::find(dialect).unwrap(), &options) };
    let subscription = Subscription::new("sub".into(), Default::default(), spec, Default::default());
    let message =
        Message { id: MessageId::random(), content: Content::One(&event(payload)), sent_at: now, now, identity: None };
    Sender::new(&subscription).map_err(|invalid| invalid.to_string())?.write(&message)
}

pub fn body(dialect: &str, options: serde_json::Value, payload: &str) -> Result<String, String> {
    Ok(String::from_utf8(request(dialect, options, payload)?.body.into()).unwrap())
}
