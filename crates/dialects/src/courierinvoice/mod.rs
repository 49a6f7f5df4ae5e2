//! Courier Invoice's webhooks.

mod changes;
mod resources;

use crate::{
    Choice, Dialect, Message, Profile, Request, Snippet, Writer, payload,
    profile::{option, php_text},
    signing::Key,
};
use resources::IDENTIFIERS;
use tallyhook_core::{
    Event, Invalid, Subscription,
    delivery::Numbered,
    event::Rejection,
    json::{Members, quote},
    subscription::Batch,
};

const SIGNATURE: &str = "x-ci-auth";
const OPTIONS: &[Choice] =
    &[Choice::new("account", &[], "The account number that is signed; the tenant unless given.")];

pub struct CourierInvoice;

impl Dialect for CourierInvoice {
    fn name(&self) -> &'static str {
        "courierinvoice"
    }

    fn profile(&self) -> Profile {
        Profile {
            can_batch: true,
            batch: Some(Batch::default()),
            options: OPTIONS,
            ..Profile::usual("Courier Invoice")
        }
    }

    fn expand(&self, event: &Event) -> Option<Result<Vec<Event>, Rejection>> {
        (event.kind == "courierinvoice.changes").then(|| changes::derive(event))
    }

    fn writer(&self, Subscription { spec, tenant, .. }: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let scalar = spec.options.get("account").is_none_or(|account| !account.is_array() && !account.is_object());
        Invalid::unless(scalar, "options.account", "must be text or a number")?;
        let account = option(&spec.options, "account").unwrap_or_else(|| tenant.to_string());
        Invalid::unless(account.len() <= 512, "options.account", "may have up to 512 bytes")?;
        Ok(Box::new(Signer { key: Key::sha256(spec.secret.expose()), account }))
    }
}

struct Signer {
    key: Key,
    account: String,
}

/// Every documented key, in the documented order.
fn entry(event: &Numbered) -> String {
    let object = payload::as_object(&event.payload);
    let given = Members::of(&object).unwrap_or_default();
    let value = |name: &str| given.get(name).unwrap_or("null");
    let mut entry = format!(r#"{{"error":{},"type":{}"#, value("error"), quote(&event.kind));
    for name in IDENTIFIERS.map(|identifier| identifier.name) {
        let undispatched = name == "DispatchedTo" && event.kind.starts_with("ticket.") && given.set(name).is_none();
        entry += &format!(r#","{name}":{}"#, if undispatched { "0" } else { value(name) });
    }
    let is_bare = given.get("stored").or(given.get("received")).is_none();
    format!(
        r#"{entry},"stored":{},"received":{}}}"#,
        value("stored"),
        if is_bare { &object } else { value("received") }
    )
}

impl Writer for Signer {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let time = message.sent_at.seconds().to_string();
        let entries = message.content.events().iter().map(entry);
        let body = payload::php_style(&format!(
            r#"{{"timestamp":{time},"Data":[{}]}}"#,
            entries.collect::<Vec<_>>().join(",")
        ));
        let token = self.key.hex(&[&body, &self.account, &time]);
        Ok(Request::json(body).with(SIGNATURE, token))
    }

    fn snippet(&self) -> Snippet {
        let setup = format!("$signed = $body . {} . json_decode($body)->timestamp;", php_text(&self.account));
        Snippet::php(&setup, "hash_hmac('sha256', $signed, $secret)", SIGNATURE).recent("json_decode($body)->timestamp")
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
    fn an_ordinary_payload_fills_an_entry() {
        let nulls = r#""DispatchedTo":null,"TicketNumber":null,"RouteName":null,"InvoiceNumber":null,"ClientID":null,"DriverID":null,"DispatchID":null,"RunNumber":null,"ScheduleID":null"#;
        for (payload, bill_to, rest) in [
            (r#"{"BillTo": 4, "x": "é/"}"#, "4", r#""stored":null,"received":{"BillTo":4,"x":"\u00e9\/"}"#),
            (r#"{"stored": {"a": 1}, "type": "no"}"#, "null", r#""stored":{"a":1},"received":null"#),
            ("7", "null", r#""stored":null,"received":{"data":7}"#),
        ] {
            let expected = format!(
                r#"{{"timestamp":1387092900,"Data":[{{"error":null,"type":"a.b","BillTo":{bill_to},{nulls},{rest}}}]}}"#
            );
            assert_eq!(body("courierinvoice", json!({}), payload).unwrap(), expected);
        }
    }
}
