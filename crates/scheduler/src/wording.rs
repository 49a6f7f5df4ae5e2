//! What the mails about an outage say. They name an endpoint by its host alone, and quote nothing that it answered.

use tallyhook_core::{Timestamp, delivery::without_quote};
use tallyhook_mail::Mail;
use tallyhook_store::{Stage, Stored};

const MOST_LISTED: usize = 5;

fn line(of: &Stored) -> String {
    let mut line = format!("{} ({})", of.subscription.spec.host().unwrap_or_default(), of.subscription.id);
    if let Some(since) = Timestamp::unless_zero(of.state.failing_since) {
        line += &format!(", failing since {}", since.civil().format("%Y-%m-%d %H:%M UTC"));
    }
    if !of.state.last_error.is_empty() {
        line += &format!(": {}", without_quote(&of.state.last_error));
    }
    line
}

pub(crate) fn mail(stage: Stage, tenant: &str, listed: &[&Stored]) -> Mail {
    let (subject, opening, closing) = match stage {
        Stage::Failing => (
            "Your webhooks are failing",
            "are failing at these endpoints:",
            "Please check them. Each event is tried again by its retry schedule, and you can send those that have \
             failed again from your webhook settings.",
        ),
        Stage::Expiring => (
            "Your webhooks will soon be switched off",
            "are still failing. These endpoints will be switched off within about a day, unless a delivery succeeds:",
            "Please fix them before then.",
        ),
        Stage::Disabled => (
            "Your webhooks have been disabled",
            "are no longer sent to these endpoints, which have been disabled:",
            "Once you have fixed them, resume them in your webhook settings. You can then send what they have missed.",
        ),
        Stage::Overflowed => (
            "Your webhooks are being skipped",
            "have piled up for these endpoints, so new events are being skipped:",
            "Once they have caught up, you can send what was skipped from your webhook settings.",
        ),
        Stage::Recovered => (
            "Your webhooks are arriving again",
            if listed.is_empty() {
                "are arriving again."
            } else {
                "are arriving again, but these endpoints are still disabled:"
            },
            "Events that failed or were skipped meanwhile can be sent again from your webhook settings.",
        ),
    };
    let mut list = Vec::from_iter(listed.iter().take(MOST_LISTED).map(|one| line(one)));
    if listed.len() > MOST_LISTED {
        list.push(format!("and {} more", listed.len() - MOST_LISTED));
    }
    Mail {
        subject: subject.into(),
        opening: format!("Webhooks for {tenant} {opening}"),
        list,
        closing: closing.into(),
        link: None,
    }
}
