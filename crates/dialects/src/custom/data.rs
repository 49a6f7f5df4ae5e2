//! A payload as templates see it. An object or a list is taken apart only when asked, and prints as it
//! was spelled.

use minijinja::{
    Value,
    value::{Enumerator, Object, ObjectRepr},
};
use serde_json::value::RawValue;
use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, OnceLock},
};
use tallyhook_core::json::{self, Members};

#[derive(Debug)]
pub(super) struct Spelled {
    pub json: Arc<str>,
    parts: OnceLock<Parts>,
}

#[derive(Debug, Default)]
struct Parts {
    /// An object's keys, or a list's items.
    order: Vec<Value>,
    members: HashMap<String, Value>,
}

pub(super) fn value(json: Arc<str>) -> Value {
    match json.as_bytes().first() {
        Some(b'{' | b'[') => Value::from_object(Spelled { json, parts: OnceLock::new() }),
        Some(b'"') => json::unquote(&json).into(),
        Some(b'n') => Value::from(()),
        Some(flag @ (b't' | b'f')) => (*flag == b't').into(),
        _ => json.parse::<i128>().map_or_else(|_| json::tree(&json).as_f64().into(), Value::from),
    }
}

impl Spelled {
    fn is_list(&self) -> bool {
        self.json.starts_with('[')
    }

    fn parts(&self) -> &Parts {
        self.parts.get_or_init(|| {
            let mut parts = Parts::default();
            for item in serde_json::from_str::<Vec<&RawValue>>(&self.json).unwrap_or_default() {
                parts.order.push(value(item.get().into()));
            }
            for (key, member) in Members::of(&self.json).unwrap_or_default().0 {
                let key = json::unquote(key.get());
                if parts.members.insert(key.clone(), value(member.get().into())).is_none() {
                    parts.order.push(key.into());
                }
            }
            parts
        })
    }
}

impl Object for Spelled {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.is_list() { ObjectRepr::Seq } else { ObjectRepr::Map }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        if self.is_list() { self.parts().order.get(key.as_usize()?) } else { self.parts().members.get(key.as_str()?) }
            .cloned()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        let order = &self.parts().order;
        if self.is_list() { Enumerator::Seq(order.len()) } else { Enumerator::Values(order.clone()) }
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.json)
    }
}
