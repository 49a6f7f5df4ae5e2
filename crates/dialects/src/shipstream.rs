//! ShipStream's webhooks.

use crate::{Choice, Dialect, Message, Profile, Request, Snippet, Writer, payload, profile::option, signing::Key};
use tallyhook_core::{
    Invalid, Span, Subscription,
    delivery::Verdict,
    json::{Members, quote, unquote},
    retry::Schedule,
};

const SIGNATURE: &str = "x-plugin-hmac-sha256";
const OURS: [&str; 2] = ["webhook_increment_id", "event_timestamp"];

const OPTIONS: &[Choice] = &[
    Choice::new("merchant_id", &[], "Sent beside the topic, as a number if it is one."),
    Choice::new("merchant_code", &[], "Sent beside the topic."),
];
const LONGEST_OPTION: usize = 255;

pub struct ShipStream;

impl Dialect for ShipStream {
    fn name(&self) -> &'static str {
        "shipstream"
    }

    fn profile(&self) -> Profile {
        let minutes = [1, 2, 4, 8, 15, 30].map(Span::minutes);
        let hours = [1, 2, 4, 8, 16, 24, 24, 24].map(Span::hours);
        Profile {
            timeout: Span::seconds(5),
            connect_timeout: Some(Span::seconds(3)),
            retry: Schedule([&minutes[..], &hours].concat()),
            options: OPTIONS,
            ..Profile::usual("ShipStream")
        }
    }

    fn judge(&self, status: u16) -> Verdict {
        if (200..=209).contains(&status) { Verdict::Delivered } else { Verdict::Retry }
    }

    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let mut merchant = String::new();
        for (name, text) in
            OPTIONS.iter().filter_map(|one| Some((one.name, option(&subscription.spec.options, one.name)?)))
        {
            Invalid::unless(
                text.len() <= LONGEST_OPTION,
                &format!("options.{name}"),
                format!("may have up to {LONGEST_OPTION} bytes"),
            )?;
            let is_number = name == "merchant_id" && text.parse::<u64>().is_ok_and(|number| number.to_string() == text);
            merchant += &format!(r#""{name}":{},"#, if is_number { text } else { quote(&text) });
        }
        Ok(Box::new(Signer { key: Key::sha256(subscription.spec.secret.expose()), merchant }))
    }
}

struct Signer {
    key: Key,
    /// Members for the top of the body, each with its comma.
    merchant: String,
}

/// What is between an object's braces, less any member that would double one of ours.
fn members(object: &str) -> String {
    if !OURS.iter().any(|name| object.contains(name)) {
        return object[1..object.len() - 1].trim_end().into();
    }
    let theirs =
        Members::of(object).unwrap_or_default().0.into_iter().filter(|(key, _)| !OURS.contains(&&*unquote(key.get())));
    theirs.map(|(key, value)| format!("{key}:{value}")).collect::<Vec<_>>().join(",")
}

impl Writer for Signer {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let event = message.content.one()?;
        let members = members(&payload::as_object(&event.payload));
        let body = format!(
            r#"{{"topic":{},{}"message":{{{members}{}"webhook_increment_id":{},"event_timestamp":"{}+00:00"}}}}"#,
            quote(&event.kind),
            self.merchant,
            if members.is_empty() { "" } else { "," },
            event.increment_id,
            event.accepted_at.to_the_second(),
        );
        let signature = self.key.base64(&[&body]);
        Ok(Request::json(body).with(SIGNATURE, signature))
    }

    fn snippet(&self) -> Snippet {
        Snippet::php("", "base64_encode(hash_hmac('sha256', $body, $secret, true))", SIGNATURE)
    }

    fn header_names(&self) -> Vec<String> {
        vec![SIGNATURE.into()]
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::body;
    use serde_json::json;

    #[test]
    fn the_counter_joins_the_payload() {
        for (payload, members) in [
            (r#"{"increment_id": "A7", "n": 1.50}"#, r#""increment_id": "A7", "n": 1.50,"#),
            ("{ \n}", ""),
            ("[1]", r#""data":[1],"#),
            (r#"{"webhook_increment_id":0,"a":{"event_timestamp":1}}"#, r#""a":{"event_timestamp":1},"#),
        ] {
            let tail = r#""webhook_increment_id":7,"event_timestamp":"2013-12-15T07:33:39+00:00"}}"#;
            assert_eq!(
                body("shipstream", json!({}), payload).unwrap(),
                format!(r#"{{"topic":"a.b","message":{{{members}{tail}"#)
            );
        }
    }
}
