//! Assembles the Lua scripts. Two directives keep them short:
//!
//! - `--@include name` brings in `lua/lib/name.lua`, once.
//! - `--@record name` to `--@end` lists fields with their `struct` formats, and becomes the functions
//!   `decode_name` and `encode_name`.

use std::sync::LazyLock;

pub(crate) struct Script {
    pub source: String,
    pub hash: String,
}

macro_rules! library {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../lua/lib/", $name, ".lua")))),*] };
}
const LIBRARY: &[(&str, &str)] =
    library!("claim" "commit" "describe" "find" "forget" "lifecycle" "log" "moves" "pace" "partition" "settle" "state");

macro_rules! scripts {
    ($($name:ident $file:literal)*) => {$(
        pub(crate) static $name: LazyLock<Script> =
            LazyLock::new(|| assemble(include_str!(concat!("../lua/", $file, ".lua"))));
    )*};
}
scripts! {
    ACCEPT "accept" CHORE "chore" EXCHANGE "exchange" KEY "key" LOOKUP "lookup" MARK "mark" PAGE "page"
    PLAIN "plain" REPLAY "replay" ROUTES "routes" SAVE "save" STEER "steer" TICK "tick" TRIM "trim"
}

fn assemble(text: &'static str) -> Script {
    let mut source = String::new();
    expand(text, &mut Vec::new(), &mut source);
    Script { hash: redis::Script::new(&source).get_hash().to_owned(), source }
}

fn expand(text: &'static str, included: &mut Vec<&'static str>, out: &mut String) {
    let mut lines = text.lines();
    while let Some(line) = lines.next() {
        if let Some(name) = line.strip_prefix("--@include ") {
            if !included.contains(&name) {
                included.push(name);
                let (_, part) = LIBRARY.iter().find(|(known, _)| *known == name).expect("includes are in LIBRARY");
                expand(part, included, out);
            }
        } else if let Some(name) = line.strip_prefix("--@record ") {
            out.push_str(&record(name, lines.by_ref().take_while(|line| *line != "--@end")));
        } else {
            out.push_str(line);
            out.push('\n');
        }
    }
}

fn record<'a>(name: &str, rows: impl Iterator<Item = &'a str>) -> String {
    let (fields, format): (Vec<_>, String) = rows
        .filter_map(|row| {
            let mut words = row.split_whitespace().skip(1);
            words.next().zip(words.next())
        })
        .unzip();
    let each = |spell: fn(&str) -> String| fields.iter().map(|field| spell(field)).collect::<Vec<_>>().join(", ");
    let (locals, table, members) = (each(str::to_owned), each(|f| format!("{f} = {f}")), each(|f| format!("t.{f}")));
    format!(
        "local function decode_{name}(raw) local {locals} = unpack_bytes('>{format}', raw) return {{ {table} }} end\n\
         local function encode_{name}(t) return pack('>{format}', {members}) end\n"
    )
}
