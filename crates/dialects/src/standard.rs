//! Standard Webhooks 1.0, with a number in the envelope.

use crate::{Choice, Content, Dialect, Message, Profile, Request, Snippet, Writer, profile::option_is, signing::Key};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use tallyhook_core::{
    Invalid, Secret, Subscription, Timestamp,
    delivery::{Numbered, Verdict},
    ids,
    json::quote,
    subscription::Options,
};

/// Secrets made elsewhere come with and without padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

const VERIFY_HMAC: &str = "from standardwebhooks import Webhook

# Raises an error unless the request is genuine and recent. Pass the body as it came.
event = Webhook(secret).verify(body, headers)";

const VERIFY_ED25519: &str = r#"import base64, time
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

key = Ed25519PublicKey.from_public_bytes(base64.b64decode(public_key.removeprefix("whpk_")))
sent, signature = headers["webhook-timestamp"], headers["webhook-signature"].split()[0]
# Raises an error unless the request is genuine. In a rotation, the new key's signature is the first.
key.verify(base64.b64decode(signature.removeprefix("v1a,")), f"{headers['webhook-id']}.{sent}.".encode() + body)
recent = abs(time.time() - int(sent)) < 300"#;

pub struct Standard;

impl Dialect for Standard {
    fn name(&self) -> &'static str {
        "standard"
    }

    fn profile(&self) -> Profile {
        const OPTIONS: &[Choice] =
            &[Choice::new("key", &["hmac", "ed25519"], "The kind of secret to make when none is given.")];
        Profile { can_batch: true, can_overlap: true, options: OPTIONS, ..Profile::usual("Standard Webhooks") }
    }

    fn new_secret(&self, options: &Options, old: Option<&Secret>) -> Secret {
        let was_ed25519 = !options.contains_key("key") && old.is_some_and(|old| old.expose().starts_with("whsk_"));
        let prefix = if was_ed25519 || option_is(options, "key", "ed25519") { "whsk_" } else { "whsec_" };
        Secret::new(format!("{prefix}{}", BASE64.encode(ids::random_bytes::<32>())))
    }

    fn judge(&self, status: u16) -> Verdict {
        match status {
            200..300 => Verdict::Delivered,
            410 => Verdict::Gone,
            _ => Verdict::Retry,
        }
    }

    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let retiring =
            subscription.retiring.as_ref().map(|(secret, until)| Signer::new(secret).map(|old| (old, *until)));
        Ok(Box::new(Signers { current: Signer::new(&subscription.spec.secret)?, retiring: retiring.transpose()? }))
    }
}

/// An event as requests and the feed carry it.
pub fn envelope(event: &Numbered) -> String {
    let (id, kind, time, number) = (quote(&event.id), quote(&event.kind), event.accepted_at, event.increment_id);
    let head = format!(r#"{{"id":{id},"type":{kind},"timestamp":"{time}","increment_id":{number},"data":"#);
    [&head, &*event.payload, "}"].concat()
}

enum Signer {
    Hmac(Box<Key>),
    Ed25519(Ed25519KeyPair),
}

impl Signer {
    fn new(secret: &Secret) -> Result<Self, Invalid> {
        let (prefix, encoded) = secret.expose().split_once('_').unwrap_or_default();
        let bytes = BASE64.decode(encoded).unwrap_or_default();
        let signer = match (prefix, bytes.len()) {
            ("whsec", 24..=64) => Some(Self::Hmac(Key::sha256(bytes).into())),
            ("whsk", 32) => Ed25519KeyPair::from_seed_unchecked(&bytes).ok().map(Self::Ed25519),
            ("whsk", 64) => {
                Ed25519KeyPair::from_seed_and_public_key(&bytes[..32], &bytes[32..]).ok().map(Self::Ed25519)
            }
            _ => None,
        };
        let rule = "must be whsec_ and base64 of 24 to 64 bytes, or whsk_ and base64 of an Ed25519 private key";
        signer.ok_or_else(|| Invalid::new("secret", rule))
    }

    fn sign(&self, parts: &[&str]) -> String {
        match self {
            Self::Hmac(key) => format!("v1,{}", key.base64(parts)),
            Self::Ed25519(pair) => format!("v1a,{}", BASE64.encode(pair.sign(parts.concat().as_bytes()))),
        }
    }
}

struct Signers {
    current: Signer,
    retiring: Option<(Signer, Timestamp)>,
}

impl Writer for Signers {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let body = match message.content {
            // The newest member's time, so that the body is the same on every retry.
            Content::Batch(events) => format!(
                r#"{{"type":"batch","timestamp":"{}","events":[{}]}}"#,
                events.iter().map(|event| event.accepted_at).max().unwrap_or_default(),
                events.iter().map(envelope).collect::<Vec<_>>().join(",")
            ),
            other => envelope(other.one()?),
        };
        let (id, time) = (message.id.to_string(), message.sent_at.seconds().to_string());
        let signed = [&id, ".", &time, ".", &body];
        let mut signatures = self.current.sign(&signed);
        if let Some((old, _)) = self.retiring.as_ref().filter(|(_, until)| message.now < *until) {
            signatures = format!("{signatures} {}", old.sign(&signed));
        }
        Ok(Request::json(body).with("webhook-timestamp", time).with("webhook-signature", signatures))
    }

    fn snippet(&self) -> Snippet {
        Snippet::python(match self.current {
            Signer::Hmac(_) => VERIFY_HMAC,
            Signer::Ed25519(_) => VERIFY_ED25519,
        })
    }

    fn header_names(&self) -> Vec<String> {
        vec!["webhook-timestamp".into(), "webhook-signature".into()]
    }

    fn public_key(&self) -> Option<String> {
        let Signer::Ed25519(pair) = &self.current else { return None };
        Some(format!("whpk_{}", BASE64.encode(pair.public_key())))
    }
}
