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
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

# Raises an error unless the request is genuine and recent. Pass the body as it came.
key = Ed25519PublicKey.from_public_bytes(base64.b64decode(public_key.removeprefix("whpk_")))
sent = headers["webhook-timestamp"]
if abs(time.time() - int(sent)) > 300:
    raise InvalidSignature("the timestamp is too old or too new")
signed = f"{headers['webhook-id']}.{sent}.".encode() + body
# In a rotation there are several signatures, and any one will do.
for signature in headers["webhook-signature"].split():
    try:
        key.verify(base64.b64decode(signature.partition(",")[2]), signed)
        break
    except InvalidSignature:
        pass
else:
    raise InvalidSignature("no signature is by this key")"#;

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
        Ok(Box::new(Signers::new(subscription)?))
    }
}

/// An event as requests and the feed carry it.
pub fn envelope(event: &Numbered) -> String {
    let id = quote(&event.id);
    let kind = quote(&event.kind);
    let time = event.accepted_at;
    let number = event.increment_id;
    let erased = match (event.erased, event.canceled) {
        (_, true) => r#""erased":true,"canceled":true,"#,
        (true, false) => r#""erased":true,"#,
        (false, false) => "",
    };
    let head = format!(r#"{{"id":{id},"type":{kind},"timestamp":"{time}","increment_id":{number},{erased}"data":"#);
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
            ("whsec", 24..=75) => Some(Self::Hmac(Key::sha256(bytes).into())),
            ("whsk", 32) => Ed25519KeyPair::from_seed_unchecked(&bytes).ok().map(Self::Ed25519),
            ("whsk", 64) => {
                Ed25519KeyPair::from_seed_and_public_key(&bytes[..32], &bytes[32..]).ok().map(Self::Ed25519)
            }
            _ => None,
        };
        let rule = "must be whsec_ and base64 of 24 to 75 bytes, or whsk_ and base64 of an Ed25519 private key";
        signer.ok_or_else(|| Invalid::new("secret", rule))
    }

    fn sign(&self, parts: &[&str]) -> String {
        match self {
            Self::Hmac(key) => format!("v1,{}", key.base64(parts)),
            Self::Ed25519(pair) => format!("v1a,{}", BASE64.encode(pair.sign(parts.concat().as_bytes()))),
        }
    }
}

pub(crate) struct Signers {
    current: Signer,
    retiring: Vec<(Signer, Timestamp)>,
}

impl Signers {
    pub fn new(subscription: &Subscription) -> Result<Self, Invalid> {
        let retiring = subscription.old_secrets().map(|(secret, until)| Signer::new(secret).map(|old| (old, *until)));
        Ok(Self { current: Signer::new(&subscription.spec.secret)?, retiring: retiring.collect::<Result<_, _>>()? })
    }

    /// The values of the timestamp and signature headers.
    pub fn sign(&self, id: &str, message: &Message<'_>, body: &str) -> (String, String) {
        let time = message.sent_at.seconds().to_string();
        let signed = [id, ".", &time, ".", body];
        let old = self.retiring.iter().filter(|(_, until)| message.now < *until);
        let signatures = old.fold(self.current.sign(&signed), |all, (signer, _)| all + " " + &signer.sign(&signed));
        (time, signatures)
    }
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
        let (time, signatures) = self.sign(&message.id.to_string(), message, &body);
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
