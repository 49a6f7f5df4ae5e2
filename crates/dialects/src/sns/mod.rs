//! Amazon SNS's HTTP protocol, and TABS's record on top of it.

mod identity;
mod rsa;

pub use identity::{Identity, Link};

use crate::{
    Choice, Content, Dialect, Handshake, Message, Profile, Request, Snippet, Writer,
    profile::{option, option_is},
};
use tallyhook_core::{
    Invalid, Span, Spec, Subscription, Timestamp,
    delivery::{Notice, Numbered, Verdict},
    json::{Members, quote},
    retry::Schedule,
};

const HEADERS: [&str; 5] = [
    "x-amz-sns-message-type",
    "x-amz-sns-message-id",
    "x-amz-sns-topic-arn",
    "x-amz-sns-subscription-arn",
    "x-amz-sns-rawdelivery",
];
/// What a signature covers, where present, in this order.
const SIGNED: [&str; 8] = ["Message", "MessageId", "Subject", "SubscribeURL", "Timestamp", "Token", "TopicArn", "Type"];

/// TABS has all but the last two.
const OPTIONS: &[Choice] = &[
    Choice::new("signature_version", &["1", "2"], "1 is SHA-1, and 2 is SHA-256."),
    Choice::new("raw", &["false", "true"], "Send the payload bare, and unsigned."),
    Choice::new("subject", &[], "A Subject for every notification."),
];

pub struct Sns {
    is_tabs: bool,
}

pub static SNS: Sns = Sns { is_tabs: false };
pub static TABS: Sns = Sns { is_tabs: true };

impl Dialect for Sns {
    fn name(&self) -> &'static str {
        if self.is_tabs { "tabs" } else { "sns" }
    }

    fn profile(&self) -> Profile {
        Profile {
            retry: Schedule(vec![Span::seconds(20); 3]),
            // TABS's receivers fetch any SubscribeURL, so a farewell would subscribe them again.
            handshake: Handshake::Confirmation { farewell: !self.is_tabs },
            needs_identity: true,
            options: if self.is_tabs { &OPTIONS[..1] } else { OPTIONS },
            ..Profile::usual(if self.is_tabs { "TABS" } else { "Amazon SNS" })
        }
    }

    fn judge(&self, status: u16) -> Verdict {
        match status {
            200..300 => Verdict::Delivered,
            429 | 500..600 => Verdict::Retry,
            _ => Verdict::Fail,
        }
    }

    fn unique(&self, spec: &Spec) -> Vec<String> {
        vec![format!("{}\n{:?}", spec.url, (&spec.topics, &spec.filter))]
    }

    fn writer(&self, subscription: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let options = &subscription.spec.options;
        let topic = topic_arn(subscription);
        let subject = option(options, "subject");
        let fits =
            subject.as_ref().is_none_or(|text| (1..=100).contains(&text.len()) && !text.contains(char::is_control));
        Invalid::unless(fits, "options.subject", "must be one line of up to 100 bytes")?;
        Ok(Box::new(Notifier {
            is_tabs: self.is_tabs,
            raw: option_is(options, "raw", "true"),
            sha256: option_is(options, "signature_version", "2"),
            id: subscription.id.clone(),
            url: subscription.spec.url.clone(),
            arn: subscription_arn(subscription),
            topic,
            subject,
        }))
    }
}

/// All tenants share one key, so this is what tells them apart, and none may choose its own.
fn topic_arn(Subscription { tenant, .. }: &Subscription) -> String {
    let digest = tallyhook_core::ids::digest(&[tenant.as_str().as_bytes()]);
    let account = u64::from_be_bytes(std::array::from_fn(|index| digest[index])) % 1_000_000_000_000;
    let name = tenant.as_str().replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
    format!("arn:aws:sns:us-east-1:{account:012}:{name}")
}

pub fn subscription_arn(subscription: &Subscription) -> String {
    let to = crate::Addressee { id: &subscription.id, sid: 0, traceable_from: u64::MAX };
    format!("{}:{}", topic_arn(subscription), crate::MessageId::new(to, Content::Batch(&[]), b"").uuid())
}

struct Notifier {
    is_tabs: bool,
    raw: bool,
    sha256: bool,
    id: String,
    url: String,
    arn: String,
    topic: String,
    subject: Option<String>,
}

type Fields = Vec<(&'static str, String)>;

fn tabs_record(event: &Numbered) -> String {
    let given = Members::of(&event.payload).unwrap_or_default();
    let time = event.accepted_at;
    // As PHP's microtime() writes it.
    let process = format!("\"0.{:03}00000 {}\"", time.0 % 1000, time.seconds());
    format!(
        r#"{{"id":{},"updatename":{},"updatetime":{{"date":"{}","timezone_type":3,"timezone":"UTC"}},"updatedid":{},"updateadditionaldata":{},"processid":{}}}"#,
        event.increment_id,
        quote(&event.kind),
        time.to_the_second().replace('T', " "),
        given.set("updatedid").unwrap_or("\"\""),
        given.set("updateadditionaldata").unwrap_or("\"\""),
        given.set("processid").unwrap_or(&process),
    )
}

impl Notifier {
    fn notification(&self, event: &Numbered, identity: &Identity) -> Fields {
        let token = identity.token(Link::Unsubscribe, &self.id, &self.url, Timestamp(0));
        let mut fields = vec![("TopicArn", self.topic.clone())];
        fields.extend(self.subject.clone().map(|subject| ("Subject", subject)));
        fields.extend([
            ("Message", if self.is_tabs { tabs_record(event) } else { event.payload.to_string() }),
            ("Timestamp", event.accepted_at.to_string()),
            ("UnsubscribeURL", identity.link(Link::Unsubscribe, ("SubscriptionArn", &self.arn), &token)),
        ]);
        fields
    }

    fn notice(&self, notice: Notice, issued: Timestamp, identity: &Identity) -> Fields {
        let token = identity.token(Link::Confirm, &self.id, &self.url, issued);
        let words = match notice {
            Notice::Confirm => {
                format!("This endpoint is invited to the topic {}. Fetch SubscribeURL to accept.", self.topic)
            }
            Notice::Farewell => format!("The subscription {} has ended. Fetch SubscribeURL to restore it.", self.arn),
        };
        let link = identity.link(Link::Confirm, ("TopicArn", &self.topic), &token);
        vec![
            ("Token", token),
            ("TopicArn", self.topic.clone()),
            ("Message", words),
            ("SubscribeURL", link),
            ("Timestamp", issued.to_string()),
        ]
    }

    fn envelope(&self, mut fields: Fields, identity: &Identity) -> Result<String, String> {
        let value = |name| fields.iter().find(|(key, _)| *key == name).map(|(_, value)| format!("{name}\n{value}\n"));
        let signature = identity.sign(self.sha256, &SIGNED.into_iter().filter_map(value).collect::<String>())?;
        let version = if self.sha256 { "2" } else { "1" };
        let proof = [
            ("SignatureVersion", version.into()),
            ("Signature", signature),
            ("SigningCertURL", identity.certificate_url()),
        ];
        let place = fields.iter().position(|(name, _)| *name == "UnsubscribeURL").unwrap_or(fields.len());
        fields.splice(place..place, proof);
        let lines: Vec<_> = fields.iter().map(|(name, value)| format!("  \"{name}\" : {}", quote(value))).collect();
        Ok(format!("{{\n{}\n}}", lines.join(",\n")))
    }
}

impl Writer for Notifier {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let identity = message.identity.ok_or("the installation has no signing key")?;
        let id = message.id.uuid();
        let (kind, fields) = match message.content {
            Content::Notice(Notice::Confirm, at) => {
                ("SubscriptionConfirmation", self.notice(Notice::Confirm, at, identity))
            }
            Content::Notice(Notice::Farewell, at) => {
                ("UnsubscribeConfirmation", self.notice(Notice::Farewell, at, identity))
            }
            other => ("Notification", self.notification(other.one()?, identity)),
        };
        let bare = message.content.events().first().filter(|_| self.raw);
        let body = match bare {
            Some(event) => event.payload.to_string(),
            None => {
                self.envelope([vec![("Type", kind.into()), ("MessageId", id.clone())], fields].concat(), identity)?
            }
        };
        let values =
            [kind.into(), id, self.topic.clone(), self.arn.clone()].into_iter().chain(bare.map(|_| "true".into()));
        let request = Request::new("text/plain; charset=UTF-8", body)
            .with("user-agent", "Amazon Simple Notification Service Agent".into());
        Ok(HEADERS.into_iter().zip(values).fold(request, |request, (name, value)| request.with(name, value)))
    }

    fn snippet(&self) -> Snippet {
        if self.raw {
            return Snippet::python("# Raw deliveries are not signed. Keep a secret in the URL, and check it.");
        }
        let code = format!(
            "import Validator from \"sns-validator\";\n\n\
             // `host` is that of this page, in place of Amazon's.\n\
             new Validator({{ test: (name) => name === host }}).validate(body, (error, message) => {{\n  \
             const valid = !error && message.TopicArn === {};\n}});",
            quote(&self.topic)
        );
        Snippet { language: "JavaScript", code }
    }

    fn header_names(&self) -> Vec<String> {
        HEADERS.map(String::from).into()
    }

    fn is_slow(&self) -> bool {
        !self.raw
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::event;

    #[test]
    fn the_tabs_record_takes_three_values_from_the_payload() {
        let head = r#"{"id":7,"updatename":"a.b","updatetime":{"date":"2013-12-15 07:33:39","timezone_type":3,"timezone":"UTC"},"#;
        for (payload, rest) in [
            ("[]", r#""updatedid":"","updateadditionaldata":"","processid":"0.38700000 1387092819"}"#),
            (
                r#"{"processid":"p","updatedid":"9_X","updateadditionaldata":"a.jpg"}"#,
                r#""updatedid":"9_X","updateadditionaldata":"a.jpg","processid":"p"}"#,
            ),
        ] {
            assert_eq!(tabs_record(&event(payload)), format!("{head}{rest}"));
        }
    }
}
