//! The cases that the receivers in every language pass.

use crate::prelude::*;
use reqwest::header::HeaderMap;
use std::time::SystemTime;
use tallyhook_receiver::{Feed, FeedError, Options, Receiver, Refusal, Step, Verifier};

const SECRET: &str = "whsec_dGhpcnR5LXR3byBieXRlcyBvZiB0ZXN0IHNlY3JldCE=";

fn cases(kind: &str) -> Vec<Value> {
    let file: Value = serde_json::from_str(include_str!("../../../receivers/cases.json")).unwrap();
    let cases = list(&file[kind]).to_vec();
    assert!(!cases.is_empty());
    cases
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn headers(given: &Value) -> HeaderMap {
    let pairs = given.as_object().unwrap().iter();
    pairs.map(|(name, value)| (name.parse().unwrap(), text(value).parse().unwrap())).collect()
}

#[test]
fn signatures() {
    for case in cases("signatures") {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(number(&case["now"]));
        let verifier = Verifier::new(text(&case["secret"])).unwrap();
        let outcome = match verifier.verify_at(&headers(&case["headers"]), text(&case["body"]).as_bytes(), now) {
            Ok(()) => "ok",
            Err(Refusal::Header(_)) => "header",
            Err(Refusal::Time) => "time",
            Err(_) => "signature",
        };
        assert_eq!(outcome, case["expect"], "{}", case["name"]);
    }
}

fn serve_feed(feed: &Value, path: &str) -> Reply {
    let next = 1 + path.split("after=").nth(1).unwrap().split('&').next().unwrap().parse::<u64>().unwrap();
    let is_in = |hole: &&Value| (number(&hole["first"])..=number(&hole["last"])).contains(&next);
    if let Some(hole) = list(&feed["holes"]).iter().find(is_in) {
        let problem = json!({ "detail": "gone", "oldest": number(&hole["last"]) + 1, "reason": hole["reason"] });
        return Reply::status(410).body(problem.to_string());
    }
    let number_of = |envelope: &str| tallyhook_receiver::Event::parse(envelope.as_bytes()).unwrap()[0].increment_id;
    let later = list(&feed["events"]).iter().map(text).filter(|envelope| number_of(envelope) >= next);
    let whole = later.zip(next..).take_while(|(envelope, wanted)| number_of(envelope) == *wanted);
    let page = Vec::from_iter(whole.map(|(envelope, _)| envelope).take(number(&feed["page"]) as usize));
    Reply::status(200).body(format!(r#"{{"data":[{}],"head":{},"oldest":1}}"#, page.join(","), feed["head"]))
}

fn signed(body: &str) -> HeaderMap {
    let time = Timestamp::now().seconds() as i64;
    let signature = standardwebhooks::Webhook::new(SECRET).unwrap().sign("msg_1", time, body.as_bytes()).unwrap();
    headers(&json!({ "webhook-id": "msg_1", "webhook-timestamp": time.to_string(), "webhook-signature": signature }))
}

fn describe(outcome: Result<Step, FeedError>) -> Value {
    match outcome {
        Ok(Step::Event(event)) => {
            json!({ "number": event.increment_id, "id": event.id, "data": event.data.get(), "erased": event.erased })
        }
        Ok(Step::Hole(hole)) => json!({ "hole": [hole.numbers.start(), hole.numbers.end()], "reason": hole.reason }),
        Err(FeedError::Behind { head, .. }) => json!({ "behind": head }),
        Err(error) => panic!("{error}"),
    }
}

#[tokio::test]
async fn streams() {
    let run_case = async |case: Value| {
        let feed = case["feed"].clone();
        let server = Sink::new(move |hit| serve_feed(&feed, &hit.path));
        let feed = Feed::with_client(tallyhook_tests::Api::new("", "").http, server.url("/events"), "token");
        let options = Options { patience: Duration::ZERO, tail_check: Duration::from_millis(50), ..Options::default() };
        let receiver = Receiver::new(Verifier::new(SECRET).unwrap(), feed, number(&case["position"]), options);
        for body in list(&case["requests"]).iter().map(text) {
            receiver.accept(&signed(body), body.as_bytes()).unwrap();
        }
        for wanted in list(&case["expect"]) {
            let outcome = tokio::time::timeout(tallyhook_tests::PATIENCE, receiver.next_or_hole()).await.unwrap();
            assert_eq!(describe(outcome), *wanted, "{}", case["name"]);
        }
        let more = tokio::time::timeout(Duration::from_millis(300), receiver.next_or_hole()).await;
        assert!(!matches!(more, Ok(Ok(_))), "{}: {more:?}", case["name"]);
    };
    futures_util::future::join_all(cases("streams").into_iter().map(run_case)).await;
}
