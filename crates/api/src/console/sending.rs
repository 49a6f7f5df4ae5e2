//! The buttons that have something sent: a replay, all that is outstanding, or a test event.

use super::{
    dates, deliveries, subscriptions,
    visitor::{Posted, Visitor},
};
use crate::{fault::Result, input::Fields};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::subscription::Status;
use tallyhook_ops::{Manage, Period, Replay, Steer, TestEvent};

/// A refusal is shown on the subscription's own page.
async fn or_refuse(mut visitor: Visitor, outcome: Result<Response>) -> Result<Response> {
    let Err(fault) = outcome else { return outcome };
    visitor.refuse(fault)?;
    deliveries::list(visitor, Fields::default()).await
}

async fn start_replay(visitor: &Visitor, form: &Fields) -> Result<Response> {
    let (access, of) = visitor.subscription::<Steer>().await?;
    let one = form.number::<u64>("number")?;
    let page = one.map(|number| format!("/deliveries/{number}")).unwrap_or_default();
    if matches!(of.state.status, Status::Disabled | Status::Unconfirmed) {
        return Ok(visitor.go(&format!("{page}?done=stopped")));
    }
    let replay = Replay {
        from: one.or(form.number("from")?),
        to: one.or(form.number("to")?),
        status: form.text("status").map(str::parse).transpose()?,
        since: dates::period(form)?.since,
        until: None,
    };
    Ok(visitor.go(&format!("{page}?done=replayed&count={}", access.replay(&of, replay).await?)))
}

pub(super) async fn replay(Posted(visitor, form): Posted) -> Result<Response> {
    let outcome = start_replay(&visitor, &form).await;
    or_refuse(visitor, outcome).await
}

pub(super) async fn recover(Posted(visitor, _): Posted) -> Result<Response> {
    let (access, of) = visitor.subscription::<Steer>().await?;
    let count = access.recover(&of, Period::default()).await;
    let outcome = count.map(|count| visitor.go(&format!("?done=recovered&count={count}")));
    or_refuse(visitor, outcome.map_err(Into::into)).await
}

/// Goes to the test's delivery, which shows the answer as it comes.
async fn send_test(visitor: &Visitor, form: &Fields) -> Result<Response> {
    let test = TestEvent { kind: form.text("type").map(String::from), data: None };
    let (access, to) = visitor.subscription::<Manage>().await?;
    let (_, number) = access.send_test(&to, test).await?;
    if to.state.status != Status::Disabled || to.subscription.spec.is_feed_only() {
        return Ok(visitor.go(&format!("/deliveries/{number}?done=tested")));
    }
    let attempt = access.try_endpoint(&to, number).await?;
    subscriptions::show(visitor, &to, "trial.html", json!({ "attempt": attempt, "number": number })).await
}

pub(super) async fn test(Posted(visitor, form): Posted) -> Result<Response> {
    let outcome = send_test(&visitor, &form).await;
    or_refuse(visitor, outcome).await
}
