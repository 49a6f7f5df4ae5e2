//! Svix's pages. An iterator is an item's id; with `-` before it, it asks for the page before that item.

use super::{errors::in_query, request::Query};
use crate::fault::{Fault, Result};
use axum::Json;
use serde::Serialize;
use serde_json::Value;

pub(super) type Page<T = Value> = Json<Listed<T>>;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Listed<T> {
    data: Vec<T>,
    iterator: Option<String>,
    prev_iterator: Option<String>,
    done: bool,
}

pub(super) struct Paging<'a> {
    pub limit: usize,
    /// The id that reading starts beyond.
    pub beyond: Option<&'a str>,
    /// The way to read, which for a page before is against the order asked for.
    pub descending: bool,
    backwards: bool,
}

pub(super) fn bad_iterator() -> Fault {
    in_query(Fault::invalid("iterator", "is not from this list"))
}

impl<'a> Paging<'a> {
    pub fn read(query: &'a Query, usually_descending: bool) -> Result<Self> {
        let limit = usize::from(query.number("limit")?.unwrap_or(50));
        if !(1..=250).contains(&limit) {
            return Err(in_query(Fault::invalid("limit", "must be from 1 to 250")));
        }
        let descending = match query.text("order") {
            None => usually_descending,
            Some(order @ ("ascending" | "descending")) => order == "descending",
            Some(_) => return Err(in_query(Fault::invalid("order", "must be ascending or descending"))),
        };
        let given = query.text("iterator");
        let before = query.text("iterator").and_then(|id| id.strip_prefix('-'));
        Ok(Self {
            limit,
            beyond: before.or(given),
            descending: descending != before.is_some(),
            backwards: before.is_some(),
        })
    }

    pub fn is_beyond(&self, id: &str) -> bool {
        self.beyond.is_none_or(|from| if self.descending { id < from } else { id > from })
    }

    /// `items` have their ids, and are in the order of reading; one more than the limit shows that there are more.
    /// A search that gave up early has `reached` some id.
    pub fn page<T>(&self, mut items: Vec<(String, T)>, reached: Option<String>) -> Page<T> {
        let is_full = items.len() > self.limit;
        let done = items.len() <= self.limit && reached.is_none();
        items.truncate(self.limit);
        let id = |item: Option<&(String, T)>| item.map(|(id, _)| id.as_str()).or(self.beyond).map(String::from);
        let mut first = id(items.first());
        let mut last = reached.filter(|_| !is_full).or(id(items.last()));
        if self.backwards {
            items.reverse();
            (first, last) = (last, first);
        }
        let data = items.into_iter().map(|(_, item)| item).collect();
        Json(Listed { data, iterator: last, prev_iterator: first.map(|id| format!("-{id}")), done })
    }

    /// A page out of a whole list, which is ordered by its ids.
    pub fn cut<T>(&self, mut all: Vec<(String, T)>) -> Page<T> {
        all.retain(|(id, _)| self.is_beyond(id));
        all.sort_by(|(a, _), (b, _)| if self.descending { b.cmp(a) } else { a.cmp(b) });
        self.page(all, None)
    }
}
