//! The name and the definition of an application's outbox table.

use std::{fmt, str::FromStr};

/// RabbitMQ 4 takes messages of up to 16 MiB.
pub(crate) const LARGEST_PAYLOAD: usize = 16_000_000;
const NAME_BYTES: usize = 63;

/// It prints as SQL, with every part quoted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OutboxTable(String);

impl OutboxTable {
    pub fn definition(&self) -> String {
        include_str!("outbox.sql").replace("{largest}", &LARGEST_PAYLOAD.to_string()).replace("{table}", &self.0)
    }

    /// A query for what makes the table unfit.
    pub(crate) fn faults(&self) -> String {
        include_str!("outbox_faults.sql").replace("{table}", &self.0)
    }
}

impl Default for OutboxTable {
    fn default() -> Self {
        Self(r#""tallyhook_outbox""#.into())
    }
}

impl fmt::Display for OutboxTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// As in SQL, a name keeps its letter case only in double quotes.
fn quote(part: &str) -> Option<String> {
    let name = match part.strip_prefix('"') {
        Some(rest) => rest.strip_suffix('"')?.to_owned(),
        None => part.to_ascii_lowercase(),
    };
    let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "_-$".contains(letter));
    (is_plain && (1..=NAME_BYTES).contains(&name.len())).then(|| format!("\"{name}\""))
}

impl FromStr for OutboxTable {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split('.').map(quote).collect::<Option<Vec<_>>>().filter(|parts| parts.len() <= 2);
        let rule =
            "must be like `outbox` or `shop.outbox`, with up to 63 letters, digits, `_`, `-` or `$` in each name";
        parts.map(|parts| Self(parts.join("."))).ok_or(rule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_means_what_it_does_in_sql_and_stays_a_name() {
        let read = |text: &str| text.parse::<OutboxTable>().map(|table| table.to_string()).ok();
        assert_eq!(read(r#"Shop."Outbox""#).as_deref(), Some(r#""shop"."Outbox""#));
        for text in ["", "a.", "a.b.c", "a; DROP TABLE b", r#""a""b""#, "a'b", &"a".repeat(64)] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
