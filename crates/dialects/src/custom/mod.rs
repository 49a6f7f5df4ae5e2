//! Any other HMAC scheme, from templates; and presets for four well-known ones.

mod data;
mod escape;
mod snippet;
mod templates;
mod vetting;

use crate::{
    Choice, Dialect, Message, Profile, Request, Shape, Snippet, Writer, profile::option, signing::Key,
    standard::Standard,
};
use escape::Escape;
use http::HeaderName;
use minijinja::Value;
use serde_json::json;
use std::collections::BTreeMap;
use tallyhook_core::{
    Invalid, Subscription,
    delivery::Verdict,
    headers::{self, Headers},
    subscription::Options,
};
use templates::Templates;

const OPTIONS: &[Choice] = &[
    Choice::new("preset", &["github", "stripe", "shopify", "slack"], "A well-known scheme, in place of the next four."),
    Choice::new("algorithm", &["sha256", "sha1", "sha512"], "The HMAC's hash."),
    Choice::new("encoding", &["hex", "base64"], "How the signature is written."),
    Choice {
        shape: Shape::Template,
        ..Choice::new("signed", &[], "A template of the text to sign; the body unless given.")
    },
    Choice {
        shape: Shape::Object,
        ..Choice::new("headers", &[], "Names and their templates, like {\"X-Signature\": \"{{ signature }}\"}.")
    },
    Choice { shape: Shape::Template, ..Choice::new("body", &[], "A template of the body; the payload unless given.") },
    Choice::new("content_type", &[], "The body's type, which decides how values are escaped; JSON unless given."),
];
/// Each kind of template sees one more than the last: the body's, the signed text's, a header's.
const VARIABLES: [&str; 11] = [
    "id",
    "type",
    "timestamp",
    "timestamp_ms",
    "created_at",
    "increment_id",
    "webhook_id",
    "uuid",
    "data",
    "body",
    "signature",
];

pub struct Custom;

fn preset(name: &str) -> serde_json::Value {
    match name {
        "github" => json!({ "headers": {
            "X-Hub-Signature-256": "sha256={{ signature }}", "X-GitHub-Event": "{{ type }}", "X-GitHub-Delivery": "{{ uuid }}",
        }}),
        "stripe" => json!({
            "signed": "{{ timestamp }}.{{ body }}", "headers": { "Stripe-Signature": "t={{ timestamp }},v1={{ signature }}" },
        }),
        "shopify" => json!({
            "encoding": "base64", "headers": { "X-Shopify-Hmac-SHA256": "{{ signature }}", "X-Shopify-Topic": "{{ type }}" },
        }),
        _ => json!({
            "signed": "v0:{{ timestamp }}:{{ body }}",
            "headers": { "X-Slack-Signature": "v0={{ signature }}", "X-Slack-Request-Timestamp": "{{ timestamp }}" },
        }),
    }
}

/// The options, with a preset's in its place.
fn resolved(given: &Options) -> Result<Options, Invalid> {
    let mut options: Options = given.clone().into_iter().filter(|(_, value)| !value.is_null()).collect();
    if let Some(name) = option(given, "preset") {
        for part in ["algorithm", "encoding", "signed", "headers"] {
            Invalid::unless(!options.contains_key(part), &format!("options.{part}"), "cannot be used with a preset")?;
        }
        options.extend(preset(&name).as_object().cloned().unwrap_or_default());
    }
    options.entry("headers").or_insert(json!({ "X-Signature": "{{ signature }}" }));
    Ok(options)
}

fn text<'a>(options: &'a Options, name: &str) -> Result<Option<&'a str>, Invalid> {
    let not_text = || Invalid::new(format!("options.{name}"), "must be text");
    options.get(name).map(|value| value.as_str().ok_or_else(not_text)).transpose()
}

impl Dialect for Custom {
    fn name(&self) -> &'static str {
        "custom"
    }

    fn profile(&self) -> Profile {
        Profile { options: OPTIONS, ..Profile::usual("Custom") }
    }

    fn judge(&self, status: u16) -> Verdict {
        Standard.judge(status)
    }

    fn writer(&self, Subscription { spec, .. }: &Subscription) -> Result<Box<dyn Writer>, Invalid> {
        let options = resolved(&spec.options)?;
        let mut templates = Templates::new();
        let mut add = |name: &str, sees| {
            text(&options, name)?.map(|source| templates.add(name, source, &VARIABLES[..sees])).transpose()
        };
        let has_body = add("body", 9)?.is_some();
        let has_signed = add("signed", 10)?.is_some();
        let given: Headers = serde_json::from_value(options["headers"].clone())
            .map_err(|_| Invalid::new("options.headers", "must be an object of header names and templates"))?;
        headers::check(&given, "options.headers")?;
        let mut headers = Vec::new();
        for (name, source) in &given {
            let template = format!("headers.{name}");
            templates.add(&template, source, &VARIABLES)?;
            headers.extend(HeaderName::try_from(name).map(|name| (name, template)));
        }
        let content_type = text(&options, "content_type")?.unwrap_or("application/json");
        let plausible = content_type.contains('/')
            && content_type.len() <= 200
            && content_type.bytes().all(|b| (b' '..=b'~').contains(&b));
        Invalid::unless(plausible, "options.content_type", "must be like application/json")?;
        let secret = spec.secret.expose();
        Ok(Box::new(Scheme {
            key: match text(&options, "algorithm")? {
                Some("sha1") => Key::sha1(secret),
                Some("sha512") => Key::sha512(secret),
                _ => Key::sha256(secret),
            },
            in_base64: text(&options, "encoding")? == Some("base64"),
            content_type: content_type.into(),
            is_preset: !has_body && options.contains_key("preset"),
            snippet: snippet::of(&options, &given),
            templates,
            has_body,
            has_signed,
            headers,
        }))
    }
}

struct Scheme {
    key: Key,
    in_base64: bool,
    content_type: String,
    is_preset: bool,
    snippet: Snippet,
    templates: Templates,
    has_body: bool,
    has_signed: bool,
    headers: Vec<(HeaderName, String)>,
}

impl Writer for Scheme {
    fn write(&self, message: &Message<'_>) -> Result<Request, String> {
        let event = message.content.one()?;
        let values: [Value; 9] = [
            (*event.id).into(),
            (*event.kind).into(),
            message.sent_at.seconds().into(),
            message.sent_at.0.into(),
            event.accepted_at.to_string().into(),
            event.increment_id.into(),
            message.id.to_string().into(),
            message.id.uuid().into(),
            data::value(event.payload.clone()),
        ];
        let mut seen: BTreeMap<_, _> = VARIABLES.into_iter().zip(values).collect();
        let templates = self.templates.fuelled_for(&event.payload);
        let body = match self.has_body {
            true => templates.render("body", &seen, Escape::for_content_type(&self.content_type))?,
            false => event.payload.to_string(),
        };
        seen.insert("body", body.as_str().into());
        let signed = self.has_signed.then(|| templates.render("signed", &seen, Escape::None)).transpose()?;
        let signed = [signed.as_deref().unwrap_or(&body)];
        seen.insert("signature", if self.in_base64 { self.key.base64(&signed) } else { self.key.hex(&signed) }.into());

        let mut request = Request::json(body).with("content-type", self.content_type.clone());
        for (name, template) in &self.headers {
            let value = templates.render(template, &seen, Escape::None)?;
            if value.len() > tallyhook_core::limits::HEADER_BYTES {
                return Err(format!("the template options.{template} made a header of {} bytes", value.len()));
            }
            request = request.with(name.clone(), value);
        }
        Ok(request)
    }

    fn snippet(&self) -> Snippet {
        self.snippet.clone()
    }

    fn header_names(&self) -> Vec<String> {
        self.headers.iter().map(|(name, _)| name.to_string()).collect()
    }

    fn is_slow(&self) -> bool {
        !self.is_preset
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{body, request};
    use serde_json::json;

    const PAYLOAD: &str = r#"{"name": "a\"b\n<é>", "n": 3, "row": {"z": 1.50, "a": null}, "list": [1, "x"]}"#;

    #[test]
    fn values_are_escaped_for_where_they_stand() {
        for (template, content_type, expected) in [
            ("{{ data }}", "application/json", PAYLOAD),
            (
                r#"{"a":{{ data.name }},"b":"<{{ data.name }}>"}"#,
                "application/json",
                r#"{"a":"a\"b\n<é>","b":"<a\"b\n<é>>"}"#,
            ),
            (
                r#"["\"",{{ data.row }},"{{ data.row }}",{{ data.row.a }}]"#,
                "application/json",
                r#"["\"",{"z": 1.50, "a": null},"{\"z\": 1.50, \"a\": null}",null]"#,
            ),
            (
                "[{{ data.name | tojson }},{{ increment_id + 1 }},{{ data.n > 2 }},{{ data.no | default('d') | upper }}]",
                "application/json",
                r#"["a\"b\n<é>",8,true,"D"]"#,
            ),
            (
                "[{% for item in data.list %}{{ item }}{% if not loop.last %},{% endif %}{% endfor %}]",
                "application/json",
                r#"[1,"x"]"#,
            ),
            ("{% for key, value in data.row | items %}{{ key }} {% endfor %}{{ type }}", "text/plain", "z a a.b"),
            ("t={{ data.name }}", "application/x-www-form-urlencoded", "t=a%22b%0A%3C%C3%A9%3E"),
            ("<t>{{ data.name }}</t>", "text/xml", "<t>a&quot;b\n&lt;é&gt;</t>"),
        ] {
            assert_eq!(
                body("custom", json!({ "body": template, "content_type": content_type }), PAYLOAD).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn a_value_cannot_break_a_header() {
        let sent = request("custom", json!({ "headers": { "X-Name": "{{ data.name }}" } }), PAYLOAD).unwrap();
        assert_eq!(sent.headers["x-name"], "a\"b%0A<%C3%A9>");
    }

    #[test]
    fn faulty_and_costly_templates_are_refused_with_the_cause() {
        let doubling = format!("{{{{ data{} }}}}", " ~ data".repeat(7));
        let four_loops = format!("{}{}", "{% for i in data %}".repeat(4), "{% endfor %}".repeat(4));
        let long_text = json!({ "l": vec![0; 200], "s": "x".repeat(900_000) }).to_string();
        let hundred = json!(vec![0; 100]).to_string();
        for (options, payload, cause) in [
            (json!({ "body": "{{ data" }), "1", "options.body: does not compile"),
            (json!({ "body": "{{ signature }}" }), "1", "options.body: does not know `signature`"),
            (json!({ "signed": "{{ body | indent(999999999) }}" }), "1", "options.signed: has no filter `indent`"),
            (json!({ "body": "{% set a = 1 %}" }), "1", "cannot use `set`"),
            (json!({ "body": "{{ 'x' * 999999999 }}" }), "1", "cannot multiply"),
            (json!({ "body": doubling }), "1", "joins"),
            (json!({ "body": "{% for a in [data, data] %}{% endfor %}" }), "1", "can loop only"),
            (json!({ "headers": { "Webhook-ID": "x" } }), "1", "set by Tallyhook"),
            (json!({ "preset": "slack", "signed": "x" }), "1", "with a preset"),
            (json!({ "algorithm": "md5" }), "1", "sha256 or sha1"),
            (json!({ "body": "{{ data.missing }}" }), "{}", "the template options.body failed: undefined"),
            (json!({ "body": "{a: {{ data }}}" }), "1", "did not make JSON"),
            (json!({ "body": four_loops }), &hundred, "fuel"),
            (json!({ "body": "{% for i in data.l %}{{ data.s | length }}{% endfor %}" }), &long_text, "fuel"),
        ] {
            let refusal = body("custom", options.clone(), payload).unwrap_err();
            assert!(refusal.contains(cause), "{options}: {refusal}");
        }
    }
}
