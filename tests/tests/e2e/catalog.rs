//! The catalog of event types, through the API and the command line.

use crate::prelude::*;

#[tokio::test]
async fn the_catalog_gives_examples_and_warnings_and_blocks_nothing() {
    let rig = Rig::new().serve().await;
    let sink = Sink::ok();
    let path = "/v1/event-types/invoice.paid";
    let early = rig
        .api
        .try_subscribe("a", json!({ "url": sink.url("/"), "topics": ["invoice.*", "invioce.paid", "other"] }))
        .await
        .expect(201);
    assert_eq!(early["warnings"], json!([]), "without a catalog nothing is in doubt");
    let body = r#"{"description": "Paid.", "example": {"z": 1.50, "a": 2}, "schema": {"type": "object"}}"#;
    rig.api.try_call("PUT", path, Some(body.into())).await.unwrap().expect(200);
    let key = rig.api.with_token(&rig.api.new_key("a").await.1);
    says(key.get(path).await.text, r#""example":{"z": 1.50, "a": 2}"#);
    key.call("PUT", path, json!({ "description": "" })).await.expect(401);
    for (name, body, field) in [
        ("a.*", json!({ "description": "" }), "name"),
        ("a", json!({}), "description"),
        ("a", json!({ "description": "", "schema": 1 }), "schema"),
    ] {
        assert_eq!(rig.api.call("PUT", &format!("/v1/event-types/{name}"), body).await.expect(422)["field"], field);
    }

    let sub = rig.api.subscriptions("a").await.remove(0);
    assert_eq!(
        sub.read().await["warnings"],
        json!(["invioce.paid matches no known event type", "other matches no known event type"])
    );
    sub.post("test", json!({ "type": "invoice.paid" })).await.expect(202);
    says(sink.wait(1).await[0].text(), r#""data":{"z": 1.50, "a": 2}"#);
    rig.api.publish("a", "other", "1").await;
    sub.settles(2).await;
    rig.api.call("DELETE", path, Value::Null).await.expect(204);
    rig.api.call("DELETE", path, Value::Null).await.expect(404);
    assert_eq!(key.get("/v1/event-types").await.expect(200)["data"], json!([]));
}

#[tokio::test]
async fn a_file_of_types_is_imported_whole_or_not_at_all_however_it_was_saved() {
    let rig = Rig::new().serve().await;
    let import = async |bytes: Vec<u8>| {
        let file = rig.folder.join("types.json");
        std::fs::write(&file, bytes).unwrap();
        run(rig.client(&["event-types", "import", file.to_str().unwrap()]), b"").await
    };
    says(
        import(br#"[{"name":"a","description":""},{"name":"b"}]"#.into()).await.err,
        "event type 2: description: is required",
    );
    assert_eq!(rig.api.get("/v1/event-types").await.expect(200)["data"], json!([]));
    let text = "\u{feff}[\r\n{\"name\":\"b/é\",\"description\":\"Zoë\"},\r\n{\"name\":\"a\",\"description\":\"\",\"deprecated\":true}]\r\n";
    for bytes in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        says(import(bytes).await.out, "Imported 2 event types.");
    }
    let first = rig.api.get("/v1/event-types?limit=1").await.expect(200);
    let second = rig.api.get("/v1/event-types?after=a").await.expect(200)["data"][0].take();
    assert_eq!((&first["data"][0]["deprecated"], &first["next"]), (&json!(true), &json!("a")));
    assert_eq!((&second["name"], &second["description"]), (&json!("b/é"), &json!("Zoë")));
}
