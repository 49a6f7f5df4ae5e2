//! The runbook as a page, so that an alert can link to it. It needs no sign-in, and no server.

use super::page::{Audience, render};
use crate::Shared;
use axum::{extract::State, response::Response};
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd, html::push_html};
use serde_json::json;
use std::sync::LazyLock;

static HTML: LazyLock<String> = LazyLock::new(|| to_html(include_str!("../../../../docs/runbook.md")));

/// As Markdown's usual viewers make them.
fn anchor(heading: &[Event<'_>]) -> String {
    let inside = heading.iter().take_while(|event| !matches!(event, Event::End(TagEnd::Heading(_))));
    let words = inside.map(|event| if let Event::Text(text) | Event::Code(text) = event { &**text } else { "" });
    String::from_iter(words)
        .to_lowercase()
        .replace(' ', "-")
        .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

/// The other pages are not served, so links to them become plain text.
fn to_html(markdown: &str) -> String {
    let events = Vec::from_iter(Parser::new_ext(markdown, Options::ENABLE_TABLES));
    let mut is_local = false;
    let shown = events.iter().cloned().enumerate().filter_map(|(index, mut event)| {
        match &mut event {
            Event::Start(Tag::Heading { id, .. }) => *id = Some(anchor(&events[index..]).into()),
            Event::Start(Tag::Link { dest_url, .. }) => is_local = dest_url.starts_with('#'),
            _ => {}
        }
        (is_local || !matches!(event, Event::Start(Tag::Link { .. }) | Event::End(TagEnd::Link))).then_some(event)
    });
    let mut html = String::new();
    push_html(&mut html, shown);
    html
}

pub(super) async fn show(State(app): State<Shared>) -> Response {
    render(&app, Audience::default(), "runbook.html", json!({ "html": *HTML }))
}
