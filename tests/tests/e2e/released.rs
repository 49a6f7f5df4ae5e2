//! What a released version offered is still offered. Its own binary and docs say what that was.

use crate::prelude::*;
use std::collections::BTreeSet;
use tallyhook_tests::rig::Build;

type Offered = BTreeSet<String>;

/// Asks every version, and fails on anything that only a released one has.
async fn nothing_is_gone(at_least: usize, offered: impl AsyncFn(Rig) -> Offered) {
    let now = offered(Rig::new()).await;
    for release in Build::RELEASED {
        let then = offered(Rig::new().built(release)).await;
        assert!(then.len() >= at_least, "only these were found in {release:?}: {then:#?}");
        assert_eq!(Vec::from_iter(then.difference(&now)), [""; 0], "these were taken away since {release:?}");
    }
}

/// Names every field, and every value of an enum, that a schema has.
fn fields(document: &Value, schema: &Value, name: &str, found: &mut Offered) {
    if let Some(reference) = schema["$ref"].as_str() {
        return fields(document, document.pointer(&reference[1..]).unwrap(), name, found);
    }
    for (field, schema) in schema["properties"].as_object().into_iter().flatten() {
        found.insert(format!("{name}.{field}"));
        fields(document, schema, &format!("{name}.{field}"), found);
    }
    found.extend(schema["enum"].as_array().into_iter().flatten().map(|value| format!("{name} = {value}")));
    let parts = ["allOf", "oneOf", "anyOf"].into_iter().flat_map(|key| schema[key].as_array()).flatten();
    parts.chain(schema.get("items")).for_each(|part| fields(document, part, name, found));
}

#[tokio::test]
async fn routes_with_their_parameters_and_fields() {
    nothing_is_gone(500, async |rig| {
        let document = rig.running(&["api"]).await.api.get("/openapi.json").await.expect(200);
        let mut found = Offered::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let route = format!("{method} {path} as {}", operation["operationId"]);
                let parameters = operation["parameters"].as_array().into_iter().flatten();
                found.extend(parameters.map(|parameter| format!("{route} ?{}", parameter["name"])));
                let replies = operation["responses"].as_object().unwrap().iter().map(|(status, one)| (&**status, one));
                for (part, body) in replies.chain([("request", &operation["requestBody"])]) {
                    found.insert(format!("{route} {part}"));
                    for (kind, content) in body["content"].as_object().into_iter().flatten() {
                        fields(&document, &content["schema"], &format!("{route} {part} {kind}"), &mut found);
                    }
                }
            }
        }
        found
    })
    .await;
}

#[tokio::test]
async fn routes_that_the_openapi_document_leaves_out() {
    const PATHS: &str = "/ /signin /signout /portal/x /reference /console/tenants /console/rejected /console/tenants/a \
        /console/tenants/a/new /console/tenants/a/access /console/tenants/a/subscriptions/x \
        /console/tenants/a/subscriptions/x/deliveries/1 /compat/courierinvoice/v2/records/webhooks \
        /compat/courierinvoice/v2/records/webhooks/1 /compat/quaderno/api/webhooks /compat/quaderno/api/webhooks.json \
        /compat/quaderno/api/webhooks/1 /compat/quaderno/api/ping /compat/quaderno/api/ping.json \
        /compat/rotageek/webhooks /compat/rotageek/webhooks/1 /compat/rotageek/api/v1/webhooks /compat/shipstream/api/jsonrpc /compat/sns/webhook/subscribe /compat/sns/confirm \
        /compat/sns/unsubscribe /compat/tabs/webhook/subscribe";
    nothing_is_gone(40, async |rig| {
        let rig = rig.running(&["api"]).await;
        let mut found = Offered::new();
        for path in PATHS.split(' ') {
            for method in ["GET", "POST", "PUT", "DELETE"] {
                let answer = Answer::of(rig.api.bare(method, path)).await.unwrap();
                let missing = answer.status == 405 || answer.text.contains("no such route");
                found.extend((!missing).then(|| format!("{method} {path}")));
            }
            assert!(found.iter().any(|route| route.ends_with(&format!(" {path}"))), "{path} answers to no method");
        }
        found
    })
    .await;
}

#[tokio::test]
async fn routes_of_svixs_api() {
    let offered = async |build| {
        let rig = Rig::new().built(build).running(&["api"]).await;
        let document = rig.api.get("/compat/svix/api/v1/openapi.json").await.expect(200);
        let mut found = Offered::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            found.extend(methods.as_object().unwrap().keys().map(|method| format!("{method} {path}")));
        }
        found
    };
    let then = offered(Build::Format2).await;
    let now = offered(Build::Current).await;
    assert!(then.len() > 40 && then.is_subset(&now), "{:?}", then.difference(&now));
}

#[tokio::test]
async fn commands_and_flags() {
    nothing_is_gone(200, async |rig| {
        let mut found = Offered::new();
        let mut unread = vec![Vec::<String>::new()];
        while let Some(command) = unread.pop() {
            let words: Vec<_> = command.iter().map(String::as_str).chain(["--help"]).collect();
            let help = run(rig.command(&words), b"").await.out;
            let flags = help.lines().filter(|line| line.trim_start().starts_with('-'));
            let flags = flags
                .flat_map(|line| line.split([' ', ',']).filter(|w| !w.is_empty()).take_while(|w| w.starts_with('-')));
            found.extend(flags.map(|flag| format!("{} {flag}", command.join(" "))));
            let listed =
                help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
            let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
            unread.extend(names.map(|name| [&command[..], &[name.into()]].concat()));
        }
        found
    })
    .await;
}

#[tokio::test]
async fn settings() {
    let read = |release: Build| std::fs::read_to_string(release.folder().join("source/docs/settings.md")).unwrap();
    let pages = Build::RELEASED.map(read).concat();
    let mut names = Offered::new();
    let cells = pages.lines().filter_map(|row| row.strip_prefix("| `")?.split('|').next());
    for cell in cells.filter(|cell| !cell.starts_with("TALLYHOOK_")) {
        for name in cell.split('`').step_by(2).filter(|name| name.starts_with(char::is_uppercase)) {
            names.insert(name.to_lowercase());
            names.extend(cell.contains('†').then(|| format!("{}_file", name.to_lowercase())));
        }
    }
    nothing_is_gone(40, async |rig| {
        // An unknown key in the file is named, whatever its value. The last shows that it still is.
        let keys: String = names.iter().map(|name| format!("{name} = \"\"\n")).collect();
        std::fs::write(rig.folder.join("all.toml"), keys + "never_a_setting = \"\"").unwrap();
        let said = run(rig.command(&["serve", "--config", "all.toml"]), b"").await.err;
        says(&said, "`never_a_setting` in all.toml is not a setting");
        names.iter().filter(|name| !said.contains(&format!("`{name}` in all.toml is not"))).cloned().collect()
    })
    .await;
}

#[tokio::test]
async fn metrics_with_their_labels_and_types() {
    nothing_is_gone(150, async |rig| {
        let text = rig.serve().await.nodes[0].probe("/metrics").await.1;
        let series = text.lines().filter(|line| !line.starts_with('#') && !line.contains("build_info{"));
        let types = text.lines().filter(|line| line.starts_with("# TYPE"));
        series.map(|line| line.rsplit_once(' ').unwrap().0).chain(types).map(str::to_owned).collect()
    })
    .await;
}
