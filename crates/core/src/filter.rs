//! A subscription's CEL filter over `type` and `data`.
//!
//! CEL has no evaluation budget, so the cost is bounded by what an expression may hold: no loops, no
//! regular expressions, and few operations that copy.

use crate::{Event, Invalid, json, limits, text};
use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::{
        ast::{CallExpr, EntryExpr, Expr, LiteralValue},
        types::{CelBool, DYN_TYPE, LIST_TYPE},
        value::CowVal,
    },
};
use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

const FUNCTIONS: [&str; 8] = ["size", "contains", "startsWith", "endsWith", "int", "uint", "double", "string"];
const SEARCHES: [&str; 3] = ["contains", "startsWith", "endsWith"];
const NOT_A_NUMBER: &str = "has a subtraction where no number fits; write a name with a hyphen like data['address-1']";
const MOST_COPIES: usize = 8;
const MOST_DEPTH: u16 = 32;
const PARSER_STACK: usize = 64 << 20;

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    // CEL has `contains` only for text, and nothing tells beforehand whether a field will be text or a list.
    env.add_member_overload("contains", "list_contains", LIST_TYPE, vec![DYN_TYPE], list_contains)
        .expect("the standard library has no such overload");
    Arc::new(env)
});

fn list_contains<'b, 'v>(arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let found = arguments[0].as_container().map_or(Ok(false), |list| list.contains(arguments[1].as_ref()))?;
    Ok(CowVal::owned(CelBool::from(found)))
}

pub struct Filter {
    source: String,
    tree: IdedExpr,
}

impl Filter {
    /// For a filter that is being saved. One that is stored already may have a mistake that this refuses.
    pub fn check_new(source: &str) -> Result<(), Invalid> {
        Self::compile_with(source, true).map(drop)
    }

    pub fn compile(source: &str) -> Result<Self, Invalid> {
        Self::compile_with(source, false)
    }

    fn compile_with(source: &str, is_new: bool) -> Result<Self, Invalid> {
        let refuse = |cause: String| Invalid::new("filter", cause);
        if source.len() > limits::FILTER_BYTES {
            return Err(refuse(format!("may have up to {} bytes", limits::FILTER_BYTES)));
        }
        let tree = parse(source).map_err(|why| refuse(format!("is not a CEL expression: {why}")))?;
        inspect(&tree, 0, &mut 0, is_new.then_some(source)).map_err(refuse)?;
        if is_new && is_subtraction(&tree) {
            return Err(refuse(NOT_A_NUMBER.into()));
        }
        // With no payload, a real condition is true, false or fails on a missing field.
        match Subject::new("", Value::Null).0.resolve(&tree) {
            Ok(Value::Bool(_) | Value::Null) | Err(_) => Ok(Self { source: source.into(), tree }),
            Ok(_) => Err(refuse("must be a condition, which is true or false".into())),
        }
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    /// An error, such as a missing field, counts as no match. It quotes nothing from the payload, which may be erased.
    pub fn accepts(&self, subject: &Subject) -> Result<bool, String> {
        match subject.0.resolve(&self.tree) {
            Ok(Value::Bool(accepts)) => Ok(accepts),
            Ok(_) => Err("its result is neither true nor false".into()),
            Err(ExecutionError::NoSuchKey(name)) if self.source.contains(name.as_str()) => {
                let advice = match self.source.contains(&format!(".{name}-")) {
                    true => "write a name with a hyphen like data['detail-type']",
                    false => "has() tests for one",
                };
                Err(format!("the payload has no field `{}`; {advice}", text::excerpt(name.as_bytes(), 100)))
            }
            Err(_) => Err("a value in the payload is missing, or is not of the type that the filter needs".into()),
        }
    }
}

/// An event prepared once for all of its tenant's filters.
pub struct Subject(Context<'static, 'static>);

impl Subject {
    pub fn of(event: &Event) -> Self {
        Self::from_payload(&event.kind, &event.payload)
    }

    pub fn from_payload(kind: &str, payload: &str) -> Self {
        Self::new(kind, convert(json::tree(payload)))
    }

    fn new(kind: &str, data: Value) -> Self {
        let mut context = Context::with_env(STANDARD.clone());
        context.add_variable_from_value("type", kind);
        context.add_variable_from_value("data", data);
        Self(context)
    }
}

/// The generated parser takes much stack for each level, so it gets a thread with plenty.
fn parse(source: &str) -> Result<IdedExpr, String> {
    let run = || {
        let parsed = STANDARD.parser().max_recursion_depth(MOST_DEPTH).parse(source);
        parsed.map_err(|faults| match faults.errors.first() {
            // The parser would list its grammar's tokens.
            Some(first) if first.msg.starts_with("Syntax error") => {
                format!("something is missing or out of place at line {}, column {}", first.pos.0, first.pos.1)
            }
            Some(first) => format!("column {}: {}", first.pos.1, first.msg),
            None => faults.to_string(),
        })
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(PARSER_STACK).spawn_scoped(scope, run);
        thread.map_err(|error| error.to_string())?.join().unwrap_or_else(|_| Err("it cannot be parsed".into()))
    })
}

/// The name that an expression starts with, unless it is a field of `data`.
fn first_word(node: &IdedExpr, is_operand: bool) -> Option<&str> {
    match &node.expr {
        Expr::Ident(name) => Some(name.as_str()).filter(|name| *name != "data" || !is_operand),
        Expr::Select(select) => first_word(&select.operand, true),
        Expr::Call(call) => first_word(call.target.as_deref()?, true),
        _ => None,
    }
}

/// CEL reads `data.detail-type` as a subtraction.
fn hyphenated(call: &CallExpr) -> Option<String> {
    let [left, right] = &call.args[..] else { return None };
    let Expr::Select(select) = &left.expr else { return None };
    Some(format!("{}-{}", select.field, first_word(right, false).filter(|_| call.func_name == "_-_")?))
}

/// But for one that `hyphenated` can say more about.
fn is_subtraction(node: &IdedExpr) -> bool {
    matches!(&node.expr, Expr::Call(call) if call.func_name == "_-_" && hyphenated(call).is_none())
}

/// For a list, whether its items are none.
fn is_no_number(node: &IdedExpr) -> bool {
    match &node.expr {
        Expr::Literal(value) => {
            !matches!(value, LiteralValue::Int(_) | LiteralValue::UInt(_) | LiteralValue::Double(_))
        }
        Expr::List(list) => !list.elements.is_empty() && list.elements.iter().all(is_no_number),
        Expr::Call(call) => SEARCHES.contains(&call.func_name.as_str()),
        _ => false,
    }
}

/// What makes a call fail on every event. `source` is the whole filter.
fn find_mistake(call: &CallExpr, source: &str) -> Option<String> {
    let name = call.func_name.as_str();
    if SEARCHES.contains(&name) && (call.target.is_none() || call.args.len() != 1) {
        return Some(format!("must call `{name}` on a value and with one argument, like data.name.{name}('a')"));
    }
    let is_text = |node: &IdedExpr| matches!(node.expr, Expr::Literal(LiteralValue::String(_)));
    let is_other_literal = |node: &IdedExpr| matches!(node.expr, Expr::Literal(_)) && !is_text(node);
    let takes_text = ["startsWith", "endsWith"].contains(&name);
    if takes_text && is_other_literal(&call.args[0]) {
        return Some(format!("must give `{name}` text in quotes, like data.name.{name}('1')"));
    }
    if let Some(field) = hyphenated(call).filter(|field| source.contains(field)) {
        return Some(format!("reads `{field}` as a subtraction; write a name with a hyphen like data['{field}']"));
    }
    let is_misused = match name {
        "size" | "!_" | "_&&_" | "_||_" => call.args.iter().any(is_subtraction),
        "_-_" => call.args.iter().any(is_no_number),
        "_?_:_" => false,
        _ => call.args.iter().any(is_subtraction) && call.args.iter().any(is_no_number),
    };
    is_misused.then(|| NOT_A_NUMBER.into())
}

/// With `new_source`, it looks for mistakes too.
fn inspect(node: &IdedExpr, depth: u16, copies: &mut usize, new_source: Option<&str>) -> Result<(), String> {
    if depth > MOST_DEPTH {
        return Err(format!("may nest up to {MOST_DEPTH} deep"));
    }
    let children: Vec<&IdedExpr> = match &node.expr {
        Expr::Literal(_) => vec![],
        Expr::Ident(name) if name == "type" || name == "data" => vec![],
        Expr::Ident(name) => return Err(format!("knows `type` and `data`, not `{name}`")),
        Expr::Select(select) => vec![&select.operand],
        Expr::List(list) => list.elements.iter().collect(),
        Expr::Map(map) => {
            let pairs = map.entries.iter().filter_map(|entry| match &entry.expr {
                EntryExpr::MapEntry(pair) => Some([&pair.key, &pair.value]),
                EntryExpr::StructField(_) => None,
            });
            pairs.flatten().collect()
        }
        Expr::Call(call) => {
            let name = call.func_name.as_str();
            if name.starts_with(char::is_alphabetic) && !FUNCTIONS.contains(&name) {
                return Err(format!("cannot call `{name}`; it can call has, {}", FUNCTIONS.join(", ")));
            }
            if let Some(mistake) = new_source.and_then(|source| find_mistake(call, source)) {
                return Err(mistake);
            }
            *copies += usize::from(name == "_+_");
            call.target.as_deref().into_iter().chain(&call.args).collect()
        }
        Expr::Comprehension(_) => return Err("cannot loop (all, exists, map, filter); use `in` for a list".into()),
        Expr::Struct(_) | Expr::Unspecified => return Err("cannot build messages".into()),
    };
    if matches!(node.expr, Expr::List(_) | Expr::Map(_)) {
        *copies += children.iter().filter(|child| !matches!(child.expr, Expr::Literal(_))).count();
    }
    if *copies > MOST_COPIES {
        return Err(format!("may use `+`, or put a computed value in a list or map, up to {MOST_COPIES} times"));
    }
    children.into_iter().try_for_each(|child| inspect(child, depth + 1, copies, new_source))
}

fn convert(value: serde_json::Value) -> Value {
    use serde_json::Value as Json;
    match value {
        Json::Null => Value::Null,
        Json::Bool(flag) => flag.into(),
        Json::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(int), _) => Value::Int(int),
            (None, Some(large)) => Value::UInt(large),
            (None, None) => Value::Float(number.as_f64().unwrap_or(f64::NAN)),
        },
        Json::String(text) => text.into(),
        Json::Array(items) => Value::List(Arc::new(items.into_iter().map(convert).collect())),
        Json::Object(members) => {
            members.into_iter().map(|(key, value)| (key, convert(value))).collect::<HashMap<_, _>>().into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conditions_read_as_users_expect() {
        let payload = r#"{"total": 100.5, "count": 3, "whole": 2.0, "currency": "EUR", "tags": ["a", 1.0]}"#;
        let subject = Subject::new("invoice.paid", convert(json::tree(payload)));
        for (source, expected) in [
            ("data.total > 100 && data.currency == 'EUR'", true),
            ("data.total > 101", false),
            ("data.count > 2.5 && data.count <= 3.0 && data.count == 3.0", true),
            ("data.whole == 2 && !(data.whole != 2) && data.whole in [1, 2] && 1 in data.tags", true),
            ("type == 'invoice.paid' && type.startsWith('invoice.') && 'a' in data.tags", true),
            ("data.tags.contains('a') && data.tags.contains(1) && !data.tags.contains('b')", true),
            ("data.currency.contains('U') && data.count-data.count == 0", true),
            ("data.missing > 1", false),
            ("data.missing != 1", false),
            ("data.missing > 1 || size(data.tags) == 2", true),
            ("!has(data.missing)", true),
            ("data.currency > 1", false),
        ] {
            assert_eq!(Filter::compile(source).unwrap().accepts(&subject) == Ok(true), expected, "{source}");
        }
    }

    #[test]
    fn a_stored_mistake_still_compiles_and_says_why_it_fails() {
        let subject = Subject::new("x", convert(json::tree(r#"{"detail-type": "Shipped"}"#)));
        let failure = Filter::compile("data.detail-type == 'Shipped'").unwrap().accepts(&subject).unwrap_err();
        assert!(failure.contains("no field `detail`; write a name with a hyphen"), "{failure}");
        assert!(Filter::check_new("data.n - type.size() > 0 && data.n-1 in [1, 2]").is_ok());
    }

    #[test]
    fn costly_and_mistaken_filters_are_refused() {
        for (source, cause) in [
            ("data.total >", "not a CEL expression"),
            ("total > 1", "not `total`"),
            ("data.items.all(i, i > 0)", "cannot loop"),
            ("data.a.matches('x')", "cannot call `matches`"),
            ("size([data, data, data, data, {1: data}, data, data, data]) > 0", "in a list or map"),
            ("data.detail-type == 'Shipped'", "data['detail-type']"),
            ("data.headers.x-id.startsWith('a')", "data['x-id']"),
            ("contains(data.tags, 'a')", "on a value and with one argument"),
            ("data.address-1 == 'x'", "where no number fits"),
            ("data.meta-data.id != null", "where no number fits"),
            ("data.address-1 in ['x']", "where no number fits"),
            ("data.address-1.contains('x')", "where no number fits"),
            ("size(data.address-1) > 0", "where no number fits"),
            ("data.meta-data.ok", "where no number fits"),
            ("type.startsWith(1)", "text in quotes"),
            ("1 + 1", "must be a condition"),
            (&format!("{}data.a == ''", "data.a + ".repeat(9)), "`+`"),
            (&format!("{}true{}", "(".repeat(900), ")".repeat(900)), "not a CEL expression"),
            (&format!("data{}", ".a".repeat(900)), "32"),
            (&"x".repeat(3000), "2048 bytes"),
        ] {
            let refusal = Filter::check_new(source).err().unwrap();
            assert!(refusal.cause.contains(cause), "{source}: {refusal}");
        }
    }
}
