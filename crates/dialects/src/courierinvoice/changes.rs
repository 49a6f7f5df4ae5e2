//! Turns one API call's changes into events, each of the type that its method and fields imply.

use super::resources::{IDENTIFIERS, Identifier, columns};
use serde_json::value::RawValue;
use tallyhook_core::{
    Event,
    event::{Cause, Rejection, check_name},
    json::{Members, quote, unquote},
};

const MOST_CHANGES: usize = 1000;

/// A ticket's timestamps, the latest step first.
const STEPS: [(&str, &str); 5] = [
    ("d2TimeStamp", "return"),
    ("dTimeStamp", "deliver"),
    ("pTimeStamp", "pickup"),
    ("DispatchTimeStamp", "dispatch"),
    ("ReceivedDate", "receive"),
];

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Post,
    Put,
    Delete,
}

struct Change<'a> {
    method: Method,
    resource: String,
    all: Members<'a>,
    stored: Members<'a>,
    received: Members<'a>,
}

pub(super) fn derive(parent: &Event) -> Result<Vec<Event>, Rejection> {
    let changes: Vec<&RawValue> = serde_json::from_str(&parent.payload).unwrap_or_default();
    if !(1..=MOST_CHANGES).contains(&changes.len()) {
        return Err(Cause::Shape.because(format!("must be a list of 1 to {MOST_CHANGES} changes")));
    }
    let derive = |(index, raw): (usize, &&RawValue)| {
        let change =
            Change::read(raw.get()).map_err(|why| Cause::Shape.because(format!("has a change [{index}] {why}")))?;
        let id = format!("{}.{index}", parent.id);
        let kind = change.kind();
        check_name(&id, Cause::Id).map_err(|_| Cause::Id.because("is too long to have each change's index added"))?;
        Ok(Event {
            tenant: parent.tenant.clone(),
            generation: parent.generation,
            id,
            kind,
            payload: change.payload(),
            traceparent: parent.traceparent.clone(),
            published_at: parent.published_at,
            channels: parent.channels.clone(),
            media_type: None,
            may_be_late_repeat: parent.may_be_late_repeat,
        })
    };
    changes.iter().enumerate().map(derive).collect()
}

impl<'a> Change<'a> {
    fn read(json: &'a str) -> Result<Self, String> {
        let all = Members::of(json).ok_or("that is not an object")?;
        let method = match all.get("method").map(unquote).unwrap_or_default().to_ascii_uppercase().as_str() {
            "POST" => Method::Post,
            "PUT" => Method::Put,
            "DELETE" => Method::Delete,
            _ => return Err("whose method is not POST, PUT or DELETE".into()),
        };
        let resource = all.get("resource").map(unquote).filter(|name| (1..=200).contains(&name.len()));
        let row = |name: &str| match all.set(name) {
            // PHP writes an empty row as an empty list.
            None | Some("[]") => Ok(Members::default()),
            Some(json) => Members::of(json).ok_or_else(|| format!("whose `{name}` is not an object")),
        };
        let stored = row("stored")?;
        let received = row("received")?;
        Ok(Self { method, resource: resource.ok_or("without the name of a resource")?, all, stored, received })
    }

    fn kind(&self) -> String {
        if self.resource == "tickets" {
            let on_contract = matches!(self.all.get("contract"), Some("true" | "1" | "\"1\""));
            return format!("ticket.{}.{}", if on_contract { "contract" } else { "oncall" }, self.ticket_step());
        }
        let action = ["create", "update", "delete"][self.method as usize];
        format!("{}.{action}", self.resource.strip_suffix('s').unwrap_or(&self.resource))
    }

    fn ticket_step(&self) -> &'static str {
        let has_value = |row: &Members<'_>, name| row.set(name).is_some_and(|value| value != "\"\"");
        let latest = STEPS.into_iter().find(|(name, _)| has_value(&self.received, name));
        let sends_more =
            || self.received.names().any(|sent| sent != "Notes" && STEPS.iter().all(|(name, _)| sent != *name));
        match (self.method, latest) {
            (Method::Delete, _) => "delete",
            _ if self.received.get("TransferState").is_some() => "transfer",
            (Method::Post, None) => "receive",
            (Method::Put, None) => "update",
            (Method::Put, Some((name, _))) if has_value(&self.stored, name) || sends_more() => "update",
            (_, Some((_, step))) => step,
        }
    }

    fn identifier(&self, wanted: &Identifier) -> String {
        let applies = wanted.resources.contains(&self.resource.as_str());
        let value = self.received.set(wanted.name).or(self.stored.set(wanted.name)).filter(|_| applies);
        // Database drivers often give numbers as text, and the document names each one's type.
        match value {
            None if wanted.name == "DispatchedTo" && self.resource == "tickets" => "0".into(),
            None => "null".into(),
            Some(json) if wanted.is_integer => {
                unquote(json).parse::<i64>().map_or(json.into(), |number| number.to_string())
            }
            Some(json) if json.parse::<i64>().is_ok() => quote(json),
            Some(json) => json.into(),
        }
    }

    fn stored(&self) -> String {
        let listed = columns(&self.resource);
        let shown = |key: &RawValue| listed.is_none_or(|names| names.split(' ').any(|name| name == unquote(key.get())));
        let kept: Vec<_> =
            self.stored.0.iter().filter(|(key, _)| shown(key)).map(|(key, value)| format!("{key}:{value}")).collect();
        let absent = self.method == Method::Delete || self.all.set("stored").is_none();
        if absent { "null".into() } else { format!("{{{}}}", kept.join(",")) }
    }

    /// An entry's keys but `type`, so that the event can go out in any dialect.
    fn payload(&self) -> String {
        let identifiers: String =
            IDENTIFIERS.iter().map(|one| format!(r#""{}":{},"#, one.name, self.identifier(one))).collect();
        let [error, received] = ["error", "received"].map(|name| self.all.get(name).unwrap_or("null"));
        format!(r#"{{"error":{error},{identifiers}"stored":{},"received":{received}}}"#, self.stored())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn derived(changes: Value) -> Result<Vec<Event>, Rejection> {
        derive(&Event { id: "e".into(), payload: changes.to_string(), ..Event::default() })
    }

    fn one(change: Value) -> (String, Value) {
        let event = derived(json!([change])).unwrap().remove(0);
        (event.kind, serde_json::from_str(&event.payload).unwrap())
    }

    fn row(names: &str) -> Value {
        names.split_whitespace().map(|name| (name, "2026-01-01 10:00:00")).collect()
    }

    #[test]
    fn every_rule_for_a_tickets_step() {
        for (method, stored, received, step) in [
            ("DELETE", "", "TransferState pTimeStamp", "delete"),
            ("PUT", "pTimeStamp", "TransferState pTimeStamp Charge", "transfer"),
            ("POST", "", "TransferState ReceivedDate", "transfer"),
            ("PUT", "TransferState", "pTimeStamp", "pickup"),
            ("PUT", "", "ReceivedDate DispatchTimeStamp pTimeStamp dTimeStamp d2TimeStamp", "return"),
            ("PUT", "", "ReceivedDate DispatchTimeStamp pTimeStamp dTimeStamp", "deliver"),
            ("PUT", "", "ReceivedDate DispatchTimeStamp pTimeStamp", "pickup"),
            ("PUT", "", "ReceivedDate DispatchTimeStamp", "dispatch"),
            ("PUT", "", "ReceivedDate", "receive"),
            ("PUT", "DispatchTimeStamp", "pTimeStamp Notes", "pickup"),
            ("PUT", "pTimeStamp", "pTimeStamp", "update"),
            ("PUT", "pTimeStamp", "pTimeStamp dTimeStamp", "deliver"),
            ("PUT", "", "pTimeStamp Notes Charge", "update"),
            ("PUT", "", "Notes", "update"),
            ("POST", "", "Charge", "receive"),
            ("POST", "ReceivedDate DispatchTimeStamp", "ReceivedDate DispatchTimeStamp Charge", "dispatch"),
        ] {
            for (contract, word) in
                [(json!(true), "contract"), (json!(1), "contract"), (json!(false), "oncall"), (Value::Null, "oncall")]
            {
                let change = json!({ "method": method, "resource": "tickets", "stored": row(stored), "received": row(received), "contract": contract });
                assert_eq!(one(change).0, format!("ticket.{word}.{step}"), "{method} of {received} over {stored}");
            }
        }
        let not_yet = json!({ "method": "PUT", "resource": "tickets", "stored": { "pTimeStamp": null }, "received": row("pTimeStamp") });
        assert_eq!(one(not_yet).0, "ticket.oncall.pickup");
    }

    #[test]
    fn every_resource_has_its_name_identifiers_and_columns() {
        for (resource, singular, identifiers, column) in [
            ("tickets", "", "BillTo DispatchedTo TicketNumber", Some("PendingReciever")),
            ("invoices", "invoice", "BillTo InvoiceNumber", Some("CheckNumber")),
            ("clients", "client", "ClientID", Some("Attention")),
            ("o_clients", "o_client", "ClientID", Some("ListBy")),
            ("drivers", "driver", "DriverID", Some("CanDispatch")),
            ("dispatchers", "dispatcher", "DispatchID", Some("dispatch_index")),
            ("contract_runs", "contract_run", "BillTo RunNumber", Some("TicketPrice")),
            ("schedule_override", "schedule_override", "RouteName RunNumber ScheduleID", Some("Cancel")),
            ("contract_locations", "contract_location", "", Some("cloc_index")),
            ("c_run_schedule", "c_run_schedule", "", None),
            ("routes", "route", "DispatchedTo RouteName", Some("Overnight")),
            ("route_schedule", "route_schedule", "", None),
            ("webhooks", "webhook", "", Some("Listener")),
        ] {
            let everything: Value = IDENTIFIERS.iter().map(|one| (one.name, 5)).collect();
            let stored = row(&format!("Password {}", column.unwrap_or_default()));
            for (method, action) in [("POST", "create"), ("put", "update"), ("DELETE", "delete")] {
                let (kind, entry) =
                    one(json!({ "method": method, "resource": resource, "stored": stored, "received": everything }));
                assert!(singular.is_empty() || kind == format!("{singular}.{action}"), "{kind}");
                let set: Vec<_> =
                    IDENTIFIERS.iter().map(|one| one.name).filter(|name| !entry[name].is_null()).collect();
                assert_eq!(set.join(" "), identifiers, "{resource}");
                let shown = if method == "DELETE" { Value::Null } else { column.map_or(stored.clone(), row) };
                assert_eq!((&entry["stored"], &entry["received"]), (&shown, &everything), "{resource}");
            }
        }
    }

    #[test]
    fn identifiers_come_from_received_and_then_stored_in_their_documented_types() {
        let stored = json!({ "BillTo": 1, "TicketNumber": "77" });
        let (_, entry) = one(
            json!({ "method": "DELETE", "resource": "tickets", "stored": stored, "received": { "BillTo": 2 }, "error": "late" }),
        );
        assert_eq!(
            ["BillTo", "TicketNumber", "DispatchedTo", "error"].map(|name| entry[name].clone()),
            [json!(2), json!(77), json!(0), json!("late")]
        );
        let (_, entry) = one(json!({ "method": "PUT", "resource": "invoices", "stored": { "InvoiceNumber": 9 } }));
        assert_eq!(entry["InvoiceNumber"], "9");
    }

    #[test]
    fn ids_follow_the_parents_and_a_bad_change_is_named() {
        let good = json!({ "method": "POST", "resource": "routes" });
        assert_eq!(
            derived(json!([good, good])).unwrap().iter().map(|event| &*event.id).collect::<Vec<_>>(),
            ["e.0", "e.1"]
        );
        assert!(derived(json!([good, { "method": "GET" }])).unwrap_err().detail.contains("[1] whose method"));
        assert_eq!(derived(good).unwrap_err().cause, Cause::Shape);
    }
}
