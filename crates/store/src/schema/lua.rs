//! Writes the Lua modules that are derived from declarations.

use super::{
    codec::{Code, Kind, LONG, Layout},
    signature::{Flag, Signature},
};

fn join<T>(items: impl IntoIterator<Item = T>, format_one: impl Fn(T) -> String) -> String {
    items.into_iter().map(format_one).collect::<Vec<_>>().join(", ")
}

/// `codes.<name>`: each variant's number under its name in capitals, like `TIMED_OUT`.
pub(crate) fn codes<C: Code>() -> (String, String) {
    let capitals = |name: &str| {
        let letter = |(at, c): (usize, char)| (at > 0 && c.is_uppercase()).then_some('_').into_iter().chain([c]);
        name.char_indices().flat_map(letter).collect::<String>().to_uppercase()
    };
    let table = join(C::VARIANTS, |(name, code, _)| format!("{} = {code}", capitals(name)));
    (format!("codes.{}", C::NAME), format!("return {}", strict(&table)))
}

/// A table in which a misspelt name is an error, not nil.
fn strict(entries: &str) -> String {
    format!("setmetatable({{ {entries} }}, {{ __index = function(_, name) error('there is no ' .. name) end }})")
}

fn struct_format(kind: Kind) -> String {
    match kind {
        Kind::Integer(1) | Kind::Flag => "B".into(),
        Kind::Integer(width) => format!("I{width}"),
        Kind::Float => "d".into(),
        Kind::Bytes(width) => format!("c{width}"),
        Kind::Text => "s".into(),
        Kind::Short => "Bc0".into(),
        Kind::Long => "I2c0".into(),
        Kind::Rest => String::new(),
    }
}

fn zero(kind: Kind) -> String {
    match kind {
        Kind::Integer(_) | Kind::Float => "0".into(),
        Kind::Flag => "false".into(),
        Kind::Bytes(width) => format!("'{}'", "\\0".repeat(width)),
        Kind::Text | Kind::Short | Kind::Long | Kind::Rest => "''".into(),
    }
}

/// The expression that packs a record, given one for each field's value.
fn packing(layout: &Layout, value: impl Fn(&str, Kind) -> String) -> String {
    let packed = layout.fields.iter().filter(|(_, kind)| *kind != Kind::Rest);
    let arguments = join(packed, |(name, kind)| match (kind, value(name, *kind)) {
        (Kind::Flag, value) => format!("{value} and 1 or 0"),
        (Kind::Short | Kind::Long, value) => format!("#{value}, {value}"),
        (_, value) => value,
    });
    let rest = layout.fields.iter().filter(|(_, kind)| *kind == Kind::Rest);
    format!("pack(FORMAT, {arguments}){}", join(rest, |(name, kind)| format!(" .. {}", value(name, *kind))))
}

/// `layout.<name>`, with:
///
/// - `decode(bytes, at)` and `encode(table)`. A field that the table lacks is written as zero or empty.
/// - `unpack(bytes, at)` and `pack(...)`, with the fields in order, for small records that need no table.
/// - `blank()`, a table of zeros; and `widen(bytes)`, which decodes a record from before fields were added at its end.
/// - `size` and `most`, its least and greatest length, not counting `Text` or `Rest`.
/// - `offset`, `width` and `highest`, for each field of fixed size that nothing of varying length comes before.
pub(crate) fn layout(layout: &Layout) -> (String, String) {
    let Layout { name, fields, .. } = *layout;
    let format: String = fields.iter().map(|(_, kind)| struct_format(*kind)).collect();
    let names = join(fields, |(name, _)| (*name).into());
    // Where the `Rest` begins is what `struct.unpack` returns last, so it lands in that field's variable.
    let value = |(name, kind): &(&str, Kind)| match kind {
        Kind::Flag => format!("{name} ~= 0"),
        Kind::Rest => format!("sub(bytes_, {name})"),
        _ => (*name).into(),
    };
    let scratch: String = layout.scratch.iter().map(|name| format!(", {name} = false")).collect();
    let table = join(fields, |field| format!("{} = {}", field.0, value(field)));
    let values = join(fields, value);
    let blank = join(fields, |(name, kind)| format!("{name} = {}", zero(*kind)));
    let encode = packing(layout, |name, kind| format!("(t.{name} or {})", zero(kind)));
    let pack = packing(layout, |name, _| name.into());

    let size: usize = fields.iter().map(|(_, kind)| kind.least()).sum();
    let count = |wanted| fields.iter().filter(|(_, kind)| *kind == wanted).count();
    let most = size + usize::from(u8::MAX) * count(Kind::Short) + LONG * count(Kind::Long);
    let fixed = fields.iter().take_while(|(_, kind)| !matches!(kind, Kind::Text | Kind::Short | Kind::Long));
    let placed = fixed.scan(0, |at, (name, kind)| Some((name, *kind, std::mem::replace(at, *at + kind.least()))));
    let placed: Vec<_> = placed.filter(|(_, kind, _)| !matches!(kind, Kind::Float | Kind::Rest)).collect();
    let offset = strict(&join(&placed, |(name, _, at)| format!("{name} = {at}")));
    let width = strict(&join(&placed, |(name, kind, _)| format!("{name} = {}", kind.least())));
    let highest = strict(&join(&placed, |(name, kind, _)| format!("{name} = 256 ^ {} - 1", kind.least())));

    let source = format!(
        "local pack, unpack, sub, FORMAT = struct.pack, struct.unpack, string.sub, '>{format}'
        return {{
          size = {size}, most = {most}, offset = {offset}, width = {width}, highest = {highest},
          decode = function(bytes_, at_) local {names} = unpack(FORMAT, bytes_, at_) return {{ {table}{scratch} }} end,
          unpack = function(bytes_, at_) local {names} = unpack(FORMAT, bytes_, at_) return {values} end,
          encode = function(t) return {encode} end,
          pack = function({names}) return {pack} end,
          widen = function(bytes_) return require('layout.{name}').decode(bytes_ .. string.rep('\\0', {size})) end,
          blank = function() return {{ {blank}{scratch} }} end,
        }}"
    );
    (format!("layout.{name}"), source)
}

/// The table that tells `lib.dispatch` how to call a script.
pub(crate) fn signature(signature: &Signature) -> String {
    let arguments = join(signature.arguments, |(name, kind)| format!("{{ name = '{name}', kind = '{kind}' }}"));
    let reply = join(signature.reply, |name| format!("'{name}'"));
    let [commits, unmarked, settles, recovers] =
        [Flag::Commits, Flag::Unmarked, Flag::Settles, Flag::Recovers].map(|flag| signature.flags.contains(&flag));
    let name = signature.name;
    format!(
        "{{ module = 'scripts.{name}', commits = {commits}, unmarked = {unmarked}, settles = {settles}, \
         recovers = {recovers}, arguments = {{ {arguments} }}, reply = {{ {reply} }} }}"
    )
}
