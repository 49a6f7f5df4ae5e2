//! The query of a list of Courier Invoice's records: `filter`, `order`, `size`, `page`, `include` and `exclude`.

use crate::{
    fault::{Fault, Result},
    input::{Fields, unknown},
};
use serde_json::{Value, json};
use std::{cmp::Ordering, collections::BTreeMap};

const USUAL_PAGE: usize = 20;

pub(super) struct RecordQuery<'a> {
    pub fields: &'a Fields,
    pub columns: &'a [&'a str],
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// As a database would: numbers by value, and text in any letter case.
fn compare(value: &Value, other: &str) -> Ordering {
    match (value.as_f64(), other.trim().parse::<f64>()) {
        (Some(number), Ok(other)) => number.total_cmp(&other),
        _ => text(value).to_lowercase().cmp(&other.to_lowercase()),
    }
}

/// `None` for an operator that there is not.
fn holds(value: &Value, operator: &str, operand: &str) -> Option<bool> {
    let lower = text(value).to_lowercase();
    let wanted = operand.to_lowercase();
    let order = compare(value, operand);
    Some(match operator {
        "cs" => lower.contains(&wanted),
        "sw" => lower.starts_with(&wanted),
        "ew" => lower.ends_with(&wanted),
        "eq" => order.is_eq(),
        "lt" => order.is_lt(),
        "le" => order.is_le(),
        "ge" => order.is_ge(),
        "gt" => order.is_gt(),
        "bt" => {
            operand.split_once(',').map(|(low, high)| compare(value, low).is_ge() && compare(value, high).is_le())?
        }
        "in" => operand.split(',').any(|one| compare(value, one).is_eq()),
        "is" => value.is_null(),
        _ => !holds(value, operator.strip_prefix('n').filter(|rest| rest.len() == 2)?, operand)?,
    })
}

impl RecordQuery<'_> {
    /// Each value of a parameter, which may be repeated, with or without `[]`.
    fn named(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.0.iter().map(|(name, value)| (name.split('[').next().unwrap_or_default(), value.as_str()))
    }

    fn all(&self, wanted: &str) -> impl Iterator<Item = &str> {
        self.named().filter(move |(name, _)| *name == wanted).map(|(_, value)| value)
    }

    fn column(&self, parameter: &str, name: &str) -> Result<&str> {
        let found =
            self.columns.iter().find(|column| column.eq_ignore_ascii_case(name.trim_start_matches("webhooks.")));
        found.copied().ok_or_else(|| Fault::invalid(parameter, format!("must name one of {}", self.columns.join(", "))))
    }

    /// Every `filter` must hold, and so must all those of one number, as in `filter1`, if any has a number.
    fn accepts(&self, record: &Value) -> Result<bool> {
        let mut groups = BTreeMap::new();
        for (name, condition) in self.named().filter(|(name, _)| name.starts_with("filter")) {
            let mut parts = condition.splitn(3, ',');
            let [column, operator, operand] = [(); 3].map(|()| parts.next().unwrap_or_default());
            let rule =
                || Fault::invalid(name, "must be like Deleted,eq,0, with cs, sw, ew, eq, lt, le, ge, gt, bt, in or is");
            *groups.entry(name).or_insert(true) &=
                holds(&record[self.column(name, column)?], operator, operand).ok_or_else(rule)?;
        }
        Ok(groups.remove("filter").unwrap_or(true) && (groups.is_empty() || groups.into_values().any(|all| all)))
    }

    fn listed(&self, parameter: &str) -> Result<Vec<&str>> {
        let names = self.all(parameter).flat_map(|list| list.split(','));
        let each = names
            .map(|name| if name == "*" { Ok(self.columns.to_vec()) } else { Ok(vec![self.column(parameter, name)?]) });
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn shape(&self, mut record: Value) -> Result<Value> {
        let included = self.listed("include")?;
        let excluded = self.listed("exclude")?;
        let shown = |name: &str| (included.is_empty() || included.contains(&name)) && !excluded.contains(&name);
        record.as_object_mut().into_iter().for_each(|members| members.retain(|name, _| shown(name)));
        Ok(record)
    }

    pub fn list(&self, all: Vec<Value>) -> Result<Value> {
        const KNOWN: [&str; 6] = ["filter", "order", "size", "page", "include", "exclude"];
        let is_group = |name: &str| {
            name.strip_prefix("filter").is_some_and(|group| group.len() == 1 && group.parse::<u8>().is_ok())
        };
        if let Some((name, _)) = self.named().find(|(name, _)| !KNOWN.contains(name) && !is_group(name)) {
            return Err(unknown(name, &KNOWN));
        }
        // So that a faulty query is refused even when there are no records.
        self.accepts(&self.shape(json!({}))?)?;
        let mut records: Vec<_> = all.into_iter().filter(|record| self.accepts(record).unwrap_or(false)).collect();
        for order in self.all("order").collect::<Vec<_>>().into_iter().rev() {
            let (column, direction) = order.split_once(',').unwrap_or((order, "asc"));
            let column = self.column("order", column)?;
            let descends = direction.eq_ignore_ascii_case("desc");
            if !descends && !direction.eq_ignore_ascii_case("asc") {
                return Err(Fault::invalid("order", "must be like Listener or Listener,desc"));
            }
            let by = |a: &Value, b: &Value| compare(&a[column], &text(&b[column]));
            records.sort_by(|a, b| if descends { by(b, a) } else { by(a, b) });
        }
        let total = records.len();
        let page = self.page()?;
        let (skip, take) = page.unwrap_or((0, usize::MAX));
        let shown = records.into_iter().skip(skip).take(take.min(self.fields.number("size")?.unwrap_or(take)));
        let shown = shown.map(|record| self.shape(record)).collect::<Result<Vec<_>>>()?;
        Ok(if page.is_some() { json!({ "records": shown, "results": total }) } else { json!({ "records": shown }) })
    }

    /// How many records to pass over, and how many to take.
    fn page(&self) -> Result<Option<(usize, usize)>> {
        let Some(page) = self.fields.text("page") else { return Ok(None) };
        let (number, size) =
            page.split_once(',').map_or((page, Ok(USUAL_PAGE)), |(number, size)| (number, size.parse()));
        match (number.parse::<usize>(), size) {
            (Ok(number @ 1..), Ok(size)) => Ok(Some(((number - 1).saturating_mul(size), size))),
            _ => Err(Fault::invalid("page", "must be like 1 or 1,50")),
        }
    }
}
