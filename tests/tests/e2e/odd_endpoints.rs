//! Endpoints as they really are. Where curl gets through, so must we, or else say why in plain words.

use crate::{
    endpoints::{attempt, read_request},
    prelude::*,
};
use std::{net::Ipv4Addr, process::Command};
use tallyhook_tests::{
    dns::{Dns, Lookup},
    tls::Authority,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
};

#[tokio::test]
async fn odd_names_a_silent_family_and_a_dead_first_address_all_get_through() {
    let [good, dropping, refusing] = [1, 2, 3].map(|last| Ipv4Addr::new(127, 0, 0, last));
    let look_up = move |name: &str| match name {
        "silent" => Lookup::OnlyIpv4(vec![good]),
        "third" => Lookup::OnlyIpv4(vec![dropping, refusing, good]),
        _ => Lookup::Address(good),
    };
    let dns = Dns::start(look_up).await;
    let sink = Sink::ok();
    // A listener whose queue is full drops what else comes, as a firewall would.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((dropping, sink.port).into()).unwrap();
    let _full = socket.listen(1).unwrap();
    let mut queued = Vec::new();
    while let Ok(stream) =
        tokio::time::timeout(Duration::from_millis(500), TcpStream::connect((dropping, sink.port))).await
    {
        queued.push(stream.unwrap());
    }
    let rig = Rig::new().with("dns_servers", &dns.address).with("allow_networks", "127.0.0.0/8").serve().await;
    for host in [
        "my_app.hooks.test",
        "web_1",
        "-odd-.hooks.test",
        "dot.hooks.test.",
        "bücher.test",
        "silent.hooks.test",
        "third.hooks.test",
    ] {
        let attempt = attempt(&rig, json!({ "url": format!("http://{host}:{}/a`b c|d?e={{f}}#g", sink.port) })).await;
        assert_eq!(attempt["status_code"], 200, "{host}: {attempt}");
    }
    assert_eq!(
        (sink.hits()[0].header("host"), &*sink.hits()[0].path),
        (&*format!("my_app.hooks.test:{}", sink.port), "/a%60b%20c|d?e={f}")
    );
}

#[tokio::test]
async fn what_is_left_of_one_answer_spoils_no_other_request() {
    let rig = Rig::new().serve().await;
    for (head, late) in [
        ("204 No Content\r\nContent-Length: 2\r\n\r\n", "ok"),
        ("204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n", "0\r\n\r\n"),
        ("200 OK\r\nContent-Length: 2\r\n\r\nok", " and more than it said"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let seen = tokio::sync::watch::Sender::new(0);
        let count = seen.clone();
        let serving = tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let count = count.clone();
                // The rest of each answer comes only once the next request has.
                tokio::spawn(async move {
                    let mut owed = "";
                    while read_request(&mut stream).await.is_some() {
                        count.send_modify(|count| *count += 1);
                        let _ = stream
                            .write_all(format!("{}HTTP/1.1 {head}", std::mem::replace(&mut owed, late)).as_bytes())
                            .await;
                    }
                });
            }
        });
        for _ in 0..3 {
            assert_eq!(attempt(&rig, json!({ "url": url })).await["error"], Value::Null, "{head}");
        }
        assert_eq!(*seen.borrow(), 3, "{head}");
        serving.abort();
    }
}

#[tokio::test]
async fn a_status_line_counts_however_it_is_spelled_and_a_redirect_says_where_to() {
    let rig = Rig::new().serve().await;
    let moved = "answered 301 Moved Permanently (redirects are not followed; it points to https://a.example/hooks/?…)";
    for (answer, error) in [
        ("HTTP/1.1  200  OK\r\n\r\n", None),
        ("http/1.1 200 ok\n\n", None),
        ("\u{feff}HTTP/1.0 200\r\n\r\n", None),
        ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: two\r\n\r\n", None),
        ("HTTP/1.1 202 Accepted\r\nServer: cut sh", None),
        ("HTTP/1.1 301 Moved\r\nLocation: https://a.example/hooks/?key=hush\r\n\r\n", Some(moved)),
        ("SSH-2.0-OpenSSH_9.2\r\n", Some("the answer is not HTTP; check the URL's port, and whether it needs https")),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let answering = async {
            let mut stream = listener.accept().await.unwrap().0;
            read_request(&mut stream).await.unwrap();
            stream.write_all(answer.as_bytes()).await.unwrap();
        };
        let (attempt, ()) = tokio::join!(
            attempt(&rig, json!({ "url": format!("http://{}/", listener.local_addr().unwrap()) })),
            answering
        );
        assert_eq!(attempt["error"].as_str(), error, "{answer:?}");
    }
}

#[tokio::test]
async fn a_token_request_names_its_sender_and_may_be_answered_with_a_form() {
    let sink = Sink::new(|hit| match (hit.header("user-agent").starts_with("Tallyhook/"), &*hit.path) {
        (true, "/token") => Reply::status(200).body("\u{feff}access_token=t0k&expires_in=60"),
        (named, _) => Reply::ok_or(named && hit.header("authorization") == "Bearer t0k", 403),
    });
    let oauth2 = json!({ "token_url": sink.url("/token"), "client_id": "me", "client_secret": "hush" });
    assert_eq!(
        attempt(&Rig::new().serve().await, json!({ "url": sink.url("/"), "oauth2": oauth2 })).await["status_code"],
        200
    );
}

#[tokio::test]
async fn https_goes_through_a_tunnel_and_a_proxy_that_refuses_is_named() {
    let authority = Authority::generate();
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let sink = Sink::at(0, Some(authority.acceptor(&authority.for_loopback(), false)), |_| Reply::status(200));
    let rig = Rig::new().with("proxy_url", &format!("http://me:pw@{}", proxy.local_addr().unwrap())).serve().await;
    let port = sink.port;
    tokio::spawn(async move {
        for status in [407, 200] {
            let mut client = proxy.accept().await.unwrap().0;
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(client.read_u8().await.unwrap());
            }
            let head = String::from_utf8(head).unwrap();
            assert!(
                head.starts_with(&format!("CONNECT 127.0.0.1:{port} ")) && head.contains("Basic bWU6cHc="),
                "{head}"
            );
            client.write_all(format!("HTTP/1.1 {status} So\r\n\r\n").as_bytes()).await.unwrap();
            let _ =
                tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(("127.0.0.1", port)).await.unwrap())
                    .await;
        }
    });
    let settings = json!({ "url": sink.url("/"), "tls": { "ca": authority.pem() } });
    assert_eq!(
        attempt(&rig, settings.clone()).await["error"],
        "the proxy failed: it answered 407 to a request for a tunnel"
    );
    assert_eq!(attempt(&rig, settings).await["status_code"], 200);
    assert_eq!(sink.hits()[0].header("proxy-authorization"), "");
}

/// Has OpenSSL's server take one request, and then types `reply` at it. A line that is only `R` makes it renegotiate.
async fn against_openssl(rig: &Rig, options: &str, tls: &Value, reply: &str) -> Value {
    use std::process::Stdio;
    use tokio::io::AsyncBufReadExt;
    let port = new_port();
    let mut command = tokio::process::Command::new("openssl");
    command.args(format!("s_server -accept 127.0.0.1:{port} {options}").split(' ')).current_dir(&rig.folder);
    let mut server =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let mut input = server.stdin.take().unwrap();
    let mut lines = tokio::io::BufReader::new(server.stdout.take().unwrap()).lines();
    while lines.next_line().await.unwrap().unwrap() != "ACCEPT" {}
    let typing = async {
        while let Some(line) = lines.next_line().await.unwrap() {
            if line.starts_with("POST ") {
                input.write_all(reply.as_bytes()).await.unwrap();
            }
        }
        std::future::pending().await
    };
    tokio::select! { attempt = attempt(rig, json!({ "url": format!("https://127.0.0.1:{port}/"), "tls": tls })) => attempt, never = typing => never }
}

#[tokio::test]
async fn certificates_and_servers_as_openssl_makes_them() {
    let rig = Rig::new().serve().await;
    let new = |name: &str, host: &str| format!("req -newkey rsa:2048 -nodes -keyout {name}.key -subj /CN={host}");
    for words in [
        format!("{} -x509 -out own.pem", new("own", "127.0.0.1")),
        format!("{} -x509 -out twin.pem", new("twin", "127.0.0.1")),
        format!("{} -x509 -out far.pem", new("far", "far.example")),
        format!("{} -out client.csr", new("client", "client")),
        "x509 -req -in client.csr -CA own.pem -CAkey own.key -set_serial 1 -out client.pem".into(),
    ] {
        let ran = Command::new("openssl").args(words.split(' ')).current_dir(&rig.folder).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
    }
    let file = |name: &str| std::fs::read_to_string(rig.folder.join(name)).unwrap();
    let [own, twin, far] = ["own.pem", "twin.pem", "far.pem"].map(|name| json!({ "ca": file(name) }));
    let client = json!({ "ca": file("own.pem"), "client_cert": file("client.pem"), "client_key": file("client.key") });
    let usual = "-cert own.pem -key own.key";
    let ok = "HTTP/1.1 204 OK\r\n\r\n";
    for (options, tls, reply, cause) in [
        (usual.to_owned(), &own, ok, ""),
        (format!("{usual} -Verify 1 -verify_return_error -CAfile own.pem"), &client, ok, ""),
        (usual.to_owned(), &twin, ok, "give exactly that one as tls.ca"),
        (usual.to_owned(), &Value::Null, ok, "give exactly that one as tls.ca"),
        ("-cert far.pem -key far.key".into(), &far, ok, "certificate is for another name"),
        (format!("{usual} -tls1_2 -cipher ECDHE-RSA-AES128-SHA256"), &own, ok, "offers only CBC"),
        (format!("{usual} -tls1_2"), &client, "R\n", "by TLS renegotiation"),
    ] {
        let attempt = against_openssl(&rig, &options, tls, reply).await;
        assert_eq!(attempt["error"].is_null(), cause.is_empty(), "{options}: {attempt}");
        says(&attempt["error"], cause);
    }
}
