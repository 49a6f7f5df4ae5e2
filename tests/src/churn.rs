//! Makes, edits and revokes subscriptions and keys without pause, and checks at the end that every answer still holds.

use crate::{Api, api::Answer, eventually};
use serde_json::{Value, json};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

const PAUSE: Duration = Duration::from_millis(400);

/// One subscription and one key, as the API left them.
struct Round {
    path: String,
    secret: Value,
    key: String,
    description: String,
    is_revoked: bool,
}

pub struct Churn {
    api: Api,
    stop: CancellationToken,
    rounds: JoinHandle<Vec<Round>>,
}

/// While Redis is full, a tenant's share of it is too small for another subscription or key.
fn is_final(answer: &Answer) -> bool {
    answer.status != 503 && !(answer.status == 422 && answer.text.contains("at its share of memory"))
}

/// Calls until it gets an answer that is final.
async fn insist(api: &Api, method: &str, path: &str, body: Value) -> Answer {
    loop {
        let body = (!body.is_null()).then(|| body.to_string().into());
        match tokio::time::timeout(Duration::from_secs(20), api.try_call(method, path, body)).await {
            Ok(Ok(answer)) if is_final(&answer) => return answer,
            _ => tokio::time::sleep(PAUSE).await,
        }
    }
}

async fn play(api: &Api, round: usize) -> Round {
    let tenant = format!("/v1/tenants/churn-{}", round / 4);
    let settings = json!({ "url": "http://127.0.0.1:1/" });
    let made = insist(api, "POST", &format!("{tenant}/subscriptions"), settings).await.expect(201);
    let key = insist(api, "POST", &format!("{tenant}/keys"), Value::Null).await.expect(201);
    let path = format!("{tenant}/subscriptions/{}", made["id"].as_str().unwrap());
    let description = format!("edited in round {round}");
    insist(api, "PATCH", &path, json!({ "description": description })).await.expect(200);
    let is_revoked = round % 2 == 1;
    if is_revoked {
        for path in [&path, &format!("{tenant}/keys/{}", key["id"].as_str().unwrap())] {
            // An earlier try may have done it.
            let status = insist(api, "DELETE", path, Value::Null).await.status;
            assert!([204, 404].contains(&status), "{status} for deleting {path}");
        }
    }
    Round { path, secret: made["secret"].clone(), key: key["secret"].as_str().unwrap().into(), description, is_revoked }
}

impl Churn {
    pub fn start(api: &Api) -> Self {
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let own = api.clone();
        let rounds = tokio::spawn(async move {
            let mut rounds = Vec::new();
            while stopped.run_until_cancelled(tokio::time::sleep(PAUSE)).await.is_some() {
                rounds.push(play(&own, rounds.len()).await);
            }
            rounds
        });
        Self { api: api.clone(), stop, rounds }
    }

    /// Returns how many rounds there were, and the violations.
    pub async fn close(self) -> (usize, Vec<String>) {
        self.stop.cancel();
        let Ok(rounds) = self.rounds.await else { return (0, vec!["the API went back on an answer".into()]) };
        let get = async |api: &Api, path: &str| {
            eventually(path, async || Some(api.get(path).await).filter(|answer| answer.status != 503)).await
        };
        let mut violations = Vec::new();
        for Round { path, secret, key, description, is_revoked } in &rounds {
            let by_key = get(&self.api.with_token(key), path).await;
            let secrets = get(&self.api, &format!("{path}/secret")).await;
            let holds = match is_revoked {
                true => by_key.status == 401 && secrets.status == 404,
                false => by_key.json["description"] == *description && secrets.json["secret"] == *secret,
            };
            violations.extend((!holds).then(|| format!("{path} or its key is not as the API said: {}", by_key.text)));
        }
        (rounds.len(), violations)
    }
}
