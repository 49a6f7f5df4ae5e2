//! Quaderno's webhooks.

use crate::{Choice, Dialect, Handshake, Message, Profile, Request, Snippet, Writer, profile::option_is, signing::Key};
use tallyhook_core::{
    Invalid, Secret, Span, Subscription,
    delivery::Verdict,
    ids,
    json::quote,
    retry::{OnExhausted, Schedule},
    subscription::Options,
};

const SIGNATURE: &str = "x-quaderno-signature";
const OPTIONS: &[Choice] = &[
    Choice { installation_wide: true, ..Choice::new("encoding", &["json", "form"], "How the two values are posted.") },
    Choice {
        installation_wide: true,
        ..Choice::new("signature", &["parameters", "body"], "What follows the URL in the signed text.")
    },
];

pub struct Quaderno;

impl Dialect for Quaderno {
    fn name(&self) -> &'static str {
        "quaderno"
    }

    fn profile(&self) -> Profile {
        // Quaderno names only the total: 48 hours.
        let minutes = [1, 4, 10, 15, 30].map(Span::minutes);
        let hours = [1, 2, 4, 6, 8, 12, 14].map(Span::hours);
        Profile {
            retry: Schedule([&minutes[..], &hours].concat()),
            on_exhausted: OnExhausted::Delete,
            handshake: Handshake::Head,
            options: OPTIONS,
            ..Profile::usual("Quaderno")
        }
    }

    fn new_secret(&self, _: &Options, _: Option<&Secret>) -> Secret {
        Secret::new(ids::random_text(22))
    }

    fn judge(&self, status: u16) -> Verdict {
        if status == 200 { Verdict::Delivered } else { Verdict::Retry }
    }

    fn writer(&self, Subscription { spec, .. }: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        Ok(Box::new(Signer {
            key: Key::sha1(spec.secret.expose()),
            url: spec.url.clone(),
            as_form: option_is(&spec.options, "encoding", "form"),
            signs_body: option_is(&spec.options, "signature", "body"),
        }))
    }
}

struct Signer {
    key: Key,
    url: String,
    as_form: bool,
    signs_body: bool,
}

impl Writer for Signer {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let event = message.content.one()?;
        let data = format!(r#"{{"object":{}}}"#, event.payload);
        let (content_type, body) = if self.as_form {
            let mut form = form_urlencoded::Serializer::new(String::new());
            (
                "application/x-www-form-urlencoded",
                form.append_pair("event_type", &event.kind).append_pair("data", &data).finish(),
            )
        } else {
            ("application/json", format!(r#"{{"event_type":{},"data":{data}}}"#, quote(&event.kind)))
        };
        let signature = match self.signs_body {
            true => self.key.base64(&[&self.url, &body]),
            false => self.key.base64(&[&self.url, "data", &data, "event_type", &event.kind]),
        };
        Ok(Request::new(content_type, body).with(SIGNATURE, signature))
    }

    fn snippet(&self) -> Snippet {
        let signed = match (self.signs_body, self.as_form) {
            (true, _) => "$body",
            (false, true) => "'data' . $_POST['data'] . 'event_type' . $_POST['event_type']",
            (false, false) => {
                "'data' . substr($body, strpos($body, ',\"data\":') + 8, -1) . 'event_type' . json_decode($body)->event_type"
            }
        };
        let setup = format!("// $url is the subscription's, exactly as it was entered.\n$signed = $url . {signed};");
        Snippet::php(&setup, "base64_encode(hash_hmac('sha1', $signed, $secret, true))", SIGNATURE)
    }

    fn header_names(&self) -> Vec<String> {
        vec![SIGNATURE.into()]
    }
}
