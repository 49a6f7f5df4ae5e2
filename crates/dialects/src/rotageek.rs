//! Rotageek's webhooks.

use crate::{Dialect, Message, MessageId, Profile, Request, Snippet, Writer, signing::Key};
use tallyhook_core::{Invalid, Spec, Subscription, json::quote};

const SIGNATURE: &str = "signature";

pub struct Rotageek;

impl Dialect for Rotageek {
    fn name(&self) -> &'static str {
        "rotageek"
    }

    fn profile(&self) -> Profile {
        Profile::usual("Rotageek")
    }

    fn unique(&self, spec: &Spec) -> Vec<String> {
        spec.topics.iter().map(|topic| format!("{}\n{topic}", spec.url)).collect()
    }

    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let secret = subscription.spec.secret.expose();
        Invalid::unless((8..=256).contains(&secret.chars().count()), "secret", "must have 8 to 256 characters")?;
        Ok(Box::new(Signer(Key::sha256(secret))))
    }
}

struct Signer(Key);

impl Writer for Signer {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let event = message.content.one()?;
        // .NET writes seven digits of a second.
        let body = format!(
            r#"{{"Timestamp":"{}.{:03}0000+00:00","UniqueId":"{}","Event":{},"Data":{}}}"#,
            message.sent_at.to_the_second(),
            message.sent_at.0 % 1000,
            MessageId::random().uuid(),
            quote(&event.kind),
            event.payload,
        );
        let signature = format!("sha256={}", self.0.hex(&[&body]));
        Ok(Request::json(body).with(SIGNATURE, signature))
    }

    fn snippet(&self) -> Snippet {
        Snippet::php("", "'sha256=' . hash_hmac('sha256', $body, $secret)", SIGNATURE)
            .recent("strtotime(json_decode($body, true)['Timestamp'])")
    }

    fn header_names(&self) -> Vec<String> {
        vec![SIGNATURE.into()]
    }
}
