//! Export and import, and the guards on new endpoints and on deletions.

use crate::prelude::*;

async fn import(rig: &Rig, file: &[u8], more: &[&str]) -> tallyhook_tests::rig::Ran {
    run(rig.client(&[&["import", "tallyhook", "-"], more].concat()), file).await
}

#[tokio::test]
async fn a_tenant_moves_with_its_ids_secrets_and_numbers_and_nothing_is_undone_by_a_second_run() {
    let from = Rig::new().serve().await;
    // With another number of partitions, ids no longer say where things are.
    let to = Rig::new().archived_in(&POSTGRES).with("partitions", "3").serve().await;
    let sink = Sink::ok();
    let example = r#"{"description": "", "example": {"total": 1.10}}"#;
    from.api.try_call("PUT", "/v1/event-types/x", Some(example.into())).await.unwrap().expect(200);
    from.api.call("PUT", "/v1/tenants/a", json!({ "name": "Acme", "alert_email": "ops@a.test" })).await.expect(200);
    let (key_id, key) = from.api.new_key("a").await;
    let old = from.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    let paused = from.api.subscribe("a", json!({ "url": sink.url("/"), "topics": ["y"] })).await;
    paused.act("pause").await;
    from.api.subscribe("b", json!({})).await;
    from.amqp().await.publish(counted("a", 1..=3)).await;
    old.settles(3).await;

    let export = async || run(from.client(&["export", "--tenant", "a"]), b"").await;
    let early = export().await;
    says(&early.err, "holds secrets");
    says(import(&to, early.out.as_bytes(), &["--dry-run"]).await.out, "Would create 5,");
    assert_eq!(to.api.get("/v1/tenants").await.expect(200)["data"], json!([]));
    says(import(&to, &early.out.as_bytes()[..900], &[]).await.err, "is cut short");
    let utf16 = Vec::from_iter(format!("\u{feff}{}", early.out).encode_utf16().flat_map(u16::to_le_bytes));
    says(import(&to, &utf16, &[]).await.out, "Created 5,");
    from.amqp().await.publish(counted("a", 4..=5)).await;
    old.settles(5).await;
    says(import(&to, export().await.out.as_bytes(), &[]).await.out, "Created 0, updated 1 and left 4");

    let new = to.api.with_token(&key).subscriptions("a").await.remove(0);
    to.amqp().await.publish(counted("a", [6])).await;
    assert_eq!(new.settles(6).await["id"], old.id);
    assert!(sink.hits()[5].verifies(&old.secret) && sink.numbers()[5] == 6);
    let feed = to.api.with_token(&old.feed_token);
    assert_eq!(feed.get(&format!("{}/events?after=5", old.path)).await.expect(200)["head"], 6);
    assert_eq!(feed.get(&format!("{}/events", old.path)).await.expect(410)["oldest"], 6);
    assert_eq!(to.api.get(&paused.path).await.expect(200)["status"], "paused");
    assert_eq!(to.api.get("/v1/tenants/a").await.expect(200)["alert_email"], "ops@a.test");
    says(to.api.get("/v1/event-types/x").await.text, "1.10");

    new.act("pause").await;
    says(import(&to, early.out.as_bytes(), &[]).await.out, "is active in the file, and stays paused here");
    new.post("rotate-secret", Value::Null).await.expect(200);
    to.api.call("DELETE", &paused.path, Value::Null).await.expect(204);
    to.api.call("DELETE", &format!("/v1/tenants/a/keys/{key_id}"), Value::Null).await.expect(204);
    let again = import(&to, early.out.as_bytes(), &[]).await;
    assert_eq!(again.out.matches("has been deleted here").count(), 2, "{}", again.out);
    says(again.err, "2 items were not imported");
    to.api.with_token(&key).get(&old.path).await.expect(401);
    assert_eq!(to.api.get(&old.path).await.expect(200)["increment_id"], 6);
    assert_ne!(to.api.get(&format!("{}/secret", old.path)).await.expect(200)["secret"], old.secret);

    from.amqp().await.publish(counted("a", 6..=8)).await;
    old.settles(8).await;
    says(import(&to, export().await.out.as_bytes(), &[]).await.out, "numbers from 6 may name two events");
    assert_eq!(feed.get(&format!("{}/events?after=6", old.path)).await.expect(410)["reason"], "imported");

    from.api.subscribe("a", json!({})).await;
    to.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    says(import(&to, export().await.out.as_bytes(), &[]).await.out, "Created 0,");
    for rig in [&from, &to] {
        rig.api.call("PUT", "/v1/tenants/b", json!({ "name": "One of two" })).await.expect(200);
    }
    let namesake = run(from.client(&["export", "--tenant", "b"]), b"").await.out;
    says(import(&to, namesake.as_bytes(), &[]).await.out, "a tenant here has this name");
    assert!(to.api.subscriptions("b").await.is_empty());
}

#[tokio::test]
async fn a_tenant_that_was_never_named_is_not_merged_with_a_namesake() {
    let from = Rig::new().serve().await;
    let to = Rig::new().serve().await;
    for rig in [&from, &to] {
        rig.api.subscribe("a", json!({})).await;
        rig.api.subscribe("_system", json!({})).await;
    }
    let move_all = async || import(&to, run(from.client(&["export"]), b"").await.out.as_bytes(), &[]).await.out;
    says(move_all().await, "tenant a: a tenant here has this name");
    assert_eq!(to.api.subscriptions("a").await.len(), 1);
    assert_eq!(to.api.subscriptions("_system").await.len(), 2);

    to.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    says(move_all().await, "Created 2,");
    // It is the same tenant, whether or not something has taken the place of its only subscription here.
    for own in [0, 1] {
        from.api.subscribe("b", json!({})).await;
        move_all().await;
        for one in to.api.subscriptions("b").await {
            to.api.call("DELETE", &one.path, Value::Null).await.expect(204);
        }
        if own == 1 {
            to.api.subscribe("b", json!({})).await;
        }
        from.api.subscribe("b", json!({})).await;
        move_all().await;
        assert_eq!(to.api.subscriptions("b").await.len(), own + 1);
    }
    // And when all that it had there has been replaced.
    for one in from.api.subscriptions("b").await {
        from.api.call("DELETE", &one.path, Value::Null).await.expect(204);
    }
    from.api.subscribe("b", json!({})).await;
    says(move_all().await, "Created 1,");
    assert_eq!(to.api.subscriptions("b").await.len(), 3);

    to.api.call("DELETE", "/v1/tenants/b", Value::Null).await.expect(204);
    from.api.call("PUT", "/v1/tenants/b", json!({ "name": "Named too late" })).await.expect(200);
    says(move_all().await, "tenant b: it has been deleted here");

    from.api.subscribe("a", json!({})).await;
    for rig in [&to, &from] {
        rig.api.call("PUT", "/v1/tenants/a", json!({ "name": "Named later" })).await.expect(200);
    }
    says(move_all().await, "Created 1,");

    from.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    from.api.subscribe("a", json!({})).await;
    says(move_all().await, "tenant a: a tenant here has this name");
    assert_eq!(to.api.subscriptions("a").await.len(), 2);

    to.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    to.api.subscribe("a", json!({})).await;
    from.api.subscribe("a", json!({})).await;
    says(move_all().await, "tenant a: a tenant here has this name");
    assert_eq!(to.api.subscriptions("a").await.len(), 1);
}

#[tokio::test]
async fn a_tenant_moves_back_and_forth_and_a_revoked_key_does_not_come_back_with_it() {
    let first = Rig::new().serve().await;
    let second = Rig::new().serve().await;
    let move_it = async |from: &Rig, to: &Rig, flags: &[&str]| {
        import(to, run(from.client(&["export"]), b"").await.out.as_bytes(), flags).await
    };
    let (key_id, key) = first.api.new_key("a").await;
    says(move_it(&first, &second, &[]).await.out, "Created 2,");
    first.api.call("DELETE", &format!("/v1/tenants/a/keys/{key_id}"), Value::Null).await.expect(204);
    // It outlasts its last key, so no stranger can come by its name unnoticed.
    first.api.get("/v1/tenants/a").await.expect(200);
    says(move_it(&second, &first, &[]).await.out, "did not come by an import");
    first.api.with_token(&key).get("/v1/tenants/a/subscriptions").await.expect(401);

    first.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    says(move_it(&second, &first, &[]).await.out, "Created 2,");
    second.api.call("DELETE", "/v1/tenants/a", Value::Null).await.expect(204);
    let refused = move_it(&first, &second, &[]).await;
    assert!(!refused.ok);
    says(refused.out, "--restore-deleted");
    says(move_it(&first, &second, &["--restore-deleted"]).await.out, "Created 2,");
    second.api.with_token(&key).get("/v1/tenants/a/subscriptions").await.expect(200);
}

#[tokio::test]
async fn restoring_a_deleted_subscription_gives_no_number_again_in_silence() {
    let from = Rig::new().serve().await;
    let to = Rig::new().serve().await;
    let sub = from.api.subscribe("a", json!({})).await;
    let file = run(from.client(&["export"]), b"").await.out;
    assert!(import(&to, file.as_bytes(), &[]).await.ok);
    let restore = async |rig: &Rig| {
        rig.api.call("DELETE", &sub.path, Value::Null).await.expect(204);
        import(rig, file.as_bytes(), &["--restore-deleted"]).await.out
    };
    says(restore(&to).await, "numbers from 1 here, they will name two events");
    to.api.get(&sub.path).await.expect(200);
    says(restore(&from).await, "deleted here after this export");
    from.api.get(&sub.path).await.expect(404);
}

#[tokio::test]
async fn a_dry_run_is_refused_too_while_the_archive_has_a_deleted_copy() {
    let from = Rig::new().serve().await;
    // With no scheduler, nothing is purged.
    let to = Rig::new().archived_in(&POSTGRES).running(&["api"]).await;
    let sub = from.api.subscribe("a", json!({})).await;
    let file = run(from.client(&["export"]), b"").await.out;
    for flags in [&["--dry-run"][..], &[]] {
        assert!(import(&to, file.as_bytes(), flags).await.ok);
    }
    to.api.call("DELETE", &sub.path, Value::Null).await.expect(204);
    for flags in [&["--restore-deleted", "--dry-run"][..], &["--restore-deleted"]] {
        says(import(&to, file.as_bytes(), flags).await.out, "still removing an earlier one");
    }
}

#[tokio::test]
async fn a_dry_run_finds_the_names_that_are_taken() {
    const APPS: &str = "/compat/svix/api/v1/app";
    let from = Rig::new().serve().await;
    let to = Rig::new().serve().await;
    let give_uid = async |rig: &Rig, uid: &str| {
        let app = rig.api.call("POST", APPS, json!({ "name": "App" })).await.expect(201);
        let path = format!("{APPS}/{}", app["id"].as_str().unwrap());
        rig.api.call("PATCH", &path, json!({ "uid": uid })).await.expect(200);
    };
    give_uid(&from, "a").await;
    to.api.new_key("a").await;
    from.api.new_key("b").await;
    give_uid(&to, "b").await;
    give_uid(&from, "c").await;
    give_uid(&to, "c").await;
    let file = run(from.client(&["export"]), b"").await.out;
    for flags in [&["--dry-run"][..], &[]] {
        let report = import(&to, file.as_bytes(), flags).await.out;
        assert_eq!(report.matches("Not imported: tenant").count(), 3, "{report}");
    }
}

#[tokio::test]
async fn https_only_refuses_new_plain_endpoints_and_keeps_the_old() {
    let mut rig = Rig::new().serve().await;
    let sub = rig.api.subscribe("a", json!({ "url": "http://127.0.0.1:1/" })).await;
    rig.set("https_only", "true");
    rig.restart("serve", Signal::TERM).await;
    says(rig.api.try_subscribe("a", json!({ "url": "HTTP://127.0.0.1:1/" })).await.text, "must start with https://");
    sub.patch(json!({ "url": "http://127.0.0.1:1/other" })).await.expect(422);
    let oauth2 = json!({ "token_url": "http://127.0.0.1:1/", "client_id": "a", "client_secret": "b" });
    assert_eq!(sub.patch(json!({ "oauth2": oauth2 })).await.expect(422)["field"], "oauth2.token_url");
    sub.patch(json!({ "timeout": "1s" })).await.expect(200);
    sub.patch(json!({ "url": "https://127.0.0.1:1/" })).await.expect(200);
}
