//! Reaching endpoints: TLS, OAuth, a proxy, the address guard, and answers of every odd kind.

use crate::prelude::*;
use axum::body::{Body, Bytes};
use futures_util::{StreamExt, stream};
use std::{
    convert::Infallible,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};
use tallyhook_tests::{
    dns::{Dns, Lookup},
    tls::Authority,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

/// Sends a new subscription one event with no retry, and returns the attempt.
pub async fn attempt(rig: &Rig, mut settings: Value) -> Value {
    settings["retry"] = json!([]);
    let sub = rig.api.subscribe("a", settings).await;
    sub.post("test", Value::Null).await.expect(202);
    sub.attempted(1, 1).await["attempts"][0].take()
}

#[tokio::test]
async fn https_with_a_private_authority_and_client_certificates() {
    let rig = Rig::new().split().await;
    let authority = Authority::generate();
    let serve = |own, mutual| Sink::at(0, Some(authority.acceptor(&own, mutual)), |_| Reply::status(200));
    let open = serve(authority.for_loopback(), false);
    let mutual = serve(authority.for_loopback(), true);
    let expired = serve(authority.issue("127.0.0.1", 2001), false);
    let misnamed = serve(authority.issue("other.example", 2999), false);
    let client = authority.issue("client", 2999);
    let trusting = json!({ "ca": authority.pem() });
    let plain = Sink::ok();
    let windows_pem = format!("\u{feff}{}", client.cert.replace('\n', "\r\n"));
    let identified = json!({ "ca": authority.pem(), "client_cert": windows_pem, "client_key": client.key });
    for (url, tls, error) in [
        (open.url("/"), &trusting, None),
        (mutual.url("/"), &identified, None),
        (open.url("/"), &Value::Null, Some("certificate is from an unknown authority")),
        (expired.url("/"), &trusting, Some("certificate expired")),
        (misnamed.url("/"), &trusting, Some("certificate is for another name")),
        (plain.url("/").replace("http", "https"), &trusting, Some("the endpoint does not speak TLS")),
    ] {
        assert_eq!(attempt(&rig, json!({ "url": url, "tls": tls })).await["error"].as_str(), error);
    }
    // Under TLS 1.3 the refusal races with the request, so its wording varies.
    assert!(attempt(&rig, json!({ "url": mutual.url("/"), "tls": trusting })).await["error"].is_string());
    assert_eq!(mutual.count(), 1);
    let mismatched = json!({ "client_cert": client.cert, "client_key": authority.for_loopback().key });
    assert_eq!(
        rig.api.try_subscribe("a", json!({ "url": open.url("/"), "tls": mismatched })).await.expect(422)["field"],
        "tls.client_key"
    );
}

#[tokio::test]
async fn an_oauth_token_is_cached_and_renewed_on_401_and_on_expiry() {
    let issued = Arc::new(AtomicUsize::new(0));
    let revoked = Arc::new(AtomicUsize::new(0));
    let issue = |lifetime: u64| {
        let issued = issued.clone();
        move |_: &Hit| {
            Reply::status(200).body(
                json!({ "access_token": (issued.fetch_add(1, Relaxed) + 1).to_string(), "expires_in": lifetime })
                    .to_string(),
            )
        }
    };
    let tokens = Sink::new(issue(3600));
    let up_to = revoked.clone();
    let sink = Sink::new(move |hit| {
        Reply::ok_or(hit.header("authorization")[7..].parse::<usize>().unwrap() > up_to.load(Relaxed), 401)
    });
    let rig = Rig::new().split().await;
    let oauth2 =
        json!({ "token_url": tokens.url("/token"), "client_id": "me", "client_secret": "a b:c", "scope": "hooks" });
    let sub =
        rig.api.subscribe("a", json!({ "url": sink.url("/"), "oauth2": oauth2, "retry": [], "ordered": true })).await;
    let amqp = rig.amqp().await;
    let mut sent = 0;
    let mut deliver = async |count: u64| {
        amqp.publish(counted("a", sent + 1..=sent + count)).await;
        sent += count;
        assert_eq!(sub.settles(sent).await["events_sent"], sent);
    };
    deliver(50).await;
    let asked = &tokens.hits()[0];
    assert_eq!(
        (asked.text(), asked.header("authorization")),
        ("grant_type=client_credentials&scope=hooks", "Basic bWU6YStiJTNBYw==")
    );
    assert!(tokens.count() <= 2, "one for each deliverer");

    revoked.store(tokens.count(), Relaxed);
    tokens.behave(issue(0));
    deliver(10).await;
    let before = tokens.count();
    let requests = sink.count();
    revoked.store(before, Relaxed);
    deliver(10).await;
    assert!(tokens.count() == before + 10 && sink.count() <= requests + 11, "expired tokens are not tried");

    tokens.behave(|_| Reply::status(400).body(r#"{"error": "invalid_client"}"#));
    let refused = attempt(&rig, json!({ "url": sink.url("/"), "oauth2": oauth2 })).await;
    assert_eq!(refused["error"], "no OAuth token: the token URL answered 400 (invalid_client)");
}

#[tokio::test]
async fn requests_go_through_the_proxy_of_the_settings_and_are_still_guarded() {
    let proxy = Sink::ok();
    let sink = Sink::ok();
    let rig = Rig::new().with("allow_networks", "127.0.0.1,::1");
    let mut rig = rig.with("proxy_url", &proxy.url("").replace("://", "://me:pw@")).serve().await;
    assert_eq!(attempt(&rig, json!({ "url": sink.url("/x") })).await["status_code"], 200);
    let hit = &proxy.hits()[0];
    assert_eq!((&hit.path, hit.header("proxy-authorization"), sink.count()), (&sink.url("/x"), "Basic bWU6cHc=", 0));

    let named = rig.api.subscribe("b", json!({ "url": format!("http://localhost:{}/", sink.port) })).await;
    rig.set("allow_networks", "");
    rig.restart("serve", Signal::TERM).await;
    rig.api.publish("b", "x", "1").await;
    says(&named.attempted(1, 1).await["attempts"][0]["error"], "not public");
    assert_eq!(proxy.count(), 1);
}

#[tokio::test]
async fn the_guard_checks_again_when_dialling() {
    let last_octet = Arc::new(AtomicUsize::new(1));
    let octet = last_octet.clone();
    let look_up = move |name: &str| match name {
        "unknown" => Lookup::Unknown,
        _ => Lookup::Address(Ipv4Addr::new(127, 0, 0, octet.load(Relaxed) as u8)),
    };
    let dns = Dns::start(look_up).await;
    let sink = Sink::ok();
    let mut rig = Rig::new().with("dns_servers", &dns.address).serve().await;
    let settings = |name: &str| json!({ "url": format!("http://{name}.hooks.example:{}/", sink.port), "retry": [] });
    assert_eq!(attempt(&rig, settings("unknown")).await["error"], "host name not found");
    assert_eq!(attempt(&rig, settings("steady")).await["status_code"], 200);

    // A name that resolves differently later, for a delivery and for a confirmation.
    let shifty = rig.api.subscribe("b", settings("shifty")).await;
    rig.stop("serve", Signal::TERM).await;
    rig.start("api").await;
    let mut confirming = settings("shifty");
    confirming["dialect"] = json!("sns");
    let confirming = rig.api.subscribe("b", confirming).await;
    let literal = rig.api.subscribe("c", json!({ "url": sink.url("/") })).await;
    last_octet.store(2, Relaxed);
    says(&rig.api.try_subscribe("b", settings("late")).await.expect(422)["detail"], "not public");
    shifty.post("test", Value::Null).await.expect(202);
    rig.start("deliverer").await;
    let forbidden = json!({ "last_error": "the address is not public, and is not in ALLOW_NETWORKS" });
    shifty.reaches(forbidden.clone()).await;
    confirming.reaches(forbidden.clone()).await;

    // And an address that was allowed when it was entered.
    rig.set("allow_networks", "");
    rig.restart("deliverer", Signal::TERM).await;
    literal.post("test", Value::Null).await.expect(202);
    literal.reaches(forbidden).await;
    assert_eq!(sink.count(), 1);
}

#[tokio::test]
async fn the_status_line_decides_whatever_the_body_does() {
    let sent = Arc::new(AtomicUsize::new(0));
    let count = sent.clone();
    let sink = Sink::new(move |hit| {
        let (status, kind) = hit.path[1..].split_once('/').unwrap();
        let count = count.clone();
        let chunk = move || {
            Ok::<_, Infallible>(Bytes::from(vec![b'x'; 1 << 16])).inspect(|_| _ = count.fetch_add(1 << 16, Relaxed))
        };
        let drip = async |()| tokio::time::sleep(Duration::from_millis(100)).await;
        Reply::status(status.parse().unwrap()).body(match kind {
            "endless" => Body::from_stream(stream::repeat_with(chunk)),
            "dripping" => Body::from_stream(stream::repeat(()).then(drip).map(|()| Ok::<_, Infallible>("x"))),
            _ => Body::from(b"\xff\0\x1b[2J".to_vec()),
        })
    });
    let rig = Rig::new().serve().await;
    for (status, kind) in
        [200, 500].into_iter().flat_map(|status| ["endless", "dripping", "binary"].map(|kind| (status, kind)))
    {
        let attempt = attempt(&rig, json!({ "url": sink.url(&format!("/{status}/{kind}")), "timeout": "5m" })).await;
        assert_eq!((&attempt["status_code"], attempt["error"].is_null()), (&json!(status), status == 200), "{attempt}");
        let response = attempt["response"].as_str().unwrap();
        assert!(response.len() <= 512 && (kind != "binary" || response == "\u{fffd}\0\u{1b}[2J"), "{response}");
    }
    assert!(sent.load(Relaxed) < 64 << 20, "no more was taken than sockets buffer");
}

pub async fn read_request(stream: &mut TcpStream) -> Option<String> {
    let mut request = Vec::new();
    while !request.ends_with(b"}}") {
        request.push(stream.read_u8().await.ok()?);
    }
    String::from_utf8(request).ok()
}

#[tokio::test]
async fn odd_headers_change_no_verdict_and_ours_are_in_title_case() {
    let rig = Rig::new().serve().await;
    let many = "X: 1\r\n".repeat(300);
    for odd in [
        "Bad Name: 1\r\n",
        "X: a\r\n folded\r\n",
        "X : 1\r\n",
        "X: \u{1}\u{ff}\r\n",
        "no colon\r\n",
        "Retry-After: \u{ff}\r\n",
        &many,
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let answering = async {
            let mut stream = listener.accept().await.unwrap().0;
            says(read_request(&mut stream).await.unwrap(), "\r\nWebhook-Increment-Id: 1\r\n");
            stream
                .write_all(format!("HTTP/1.1 200 Fine\r\n{odd}Content-Length: 9\r\n\r\ncut").as_bytes())
                .await
                .unwrap();
        };
        let (attempt, ()) = tokio::join!(
            attempt(&rig, json!({ "url": format!("http://{}/", listener.local_addr().unwrap()) })),
            answering
        );
        assert_eq!((&attempt["status_code"], &attempt["response"]), (&json!(200), &json!("cut")), "{odd:?}: {attempt}");
    }
}

#[tokio::test]
async fn a_pooled_connection_that_closes_costs_no_attempt_but_a_new_one_does() {
    let rig = Rig::new().serve().await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let sub = rig
        .api
        .subscribe("a", json!({ "url": format!("http://{}/", listener.local_addr().unwrap()), "retry": [] }))
        .await;
    let ok = b"HTTP/1.1 204 \r\n\r\n";
    let closing = b"HTTP/1.1 204 \r\nConnection: close\r\n\r\n";
    let receive = async || {
        let mut stream = listener.accept().await.unwrap().0;
        read_request(&mut stream).await.unwrap();
        stream
    };
    sub.post("test", Value::Null).await.expect(202);
    let mut first = receive().await;
    first.write_all(ok).await.unwrap();
    sub.settles(1).await;
    sub.post("test", Value::Null).await.expect(202);
    read_request(&mut first).await.unwrap();
    drop(first);
    receive().await.write_all(closing).await.unwrap();
    assert_eq!(sub.attempted(2, 1).await["status"], "delivered");
    sub.post("test", Value::Null).await.expect(202);
    drop(receive().await);
    assert_eq!(sub.settles(3).await["last_error"], "connection closed before an answer");
}
