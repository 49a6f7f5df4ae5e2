//! Trying a disabled subscription's endpoint. No deliverer serves one, so the request is made from here.

use crate::{Access, Error, Manage, Query, Result, Visible, subscriptions::require_url};
use http::Method;
use std::time::{Duration, Instant};
use tallyhook_core::{
    Span, Spec, Timestamp,
    delivery::{Attempt, Verdict},
    limits, text,
};
use tallyhook_dialects::Sender;

const LONGEST_TRIAL: Span = Span::seconds(15);
const WAIT_FOR_NUMBER: Duration = Duration::from_secs(3);

impl Access<Manage> {
    /// Sends a test event that has been skipped. It stays skipped, and the attempt is not kept.
    pub async fn try_endpoint(&self, of: &Visible, number: u64) -> Result<Attempt> {
        require_url(&of.stored)?;
        self.await_visible(of, number).await?;
        let backend = self.backend();
        let spec = &of.stored.subscription.spec;
        let sender = Sender::new(&of.stored.subscription)?;
        let event = self.delivery(of, &number.to_string()).await?.event;
        let at = Timestamp::now();
        let request = backend.write_request(&of.stored, &sender, &event, at).await?.map_err(Error::conflict)?;
        let brief = Spec { timeout: spec.timeout.min(LONGEST_TRIAL), ..spec.clone() };
        let endpoint = backend.egress.endpoint(&brief, sender.profile.connect_timeout)?;
        let answer = endpoint.send(Method::POST, request.headers, request.body).await;
        let attempt = Attempt { at, duration_ms: Timestamp::now().since(at).0 as u32, ..Attempt::default() };
        Ok(match answer {
            Ok(answer) => Attempt {
                status_code: Some(answer.status),
                response: Some(text::excerpt(&answer.body, limits::RESPONSE_BYTES)),
                error: (sender.dialect.judge(answer.status) != Verdict::Delivered)
                    .then(|| format!("answered {}", answer.status)),
                ..attempt
            },
            Err(failure) => Attempt { error: Some(failure.to_string()), ..attempt },
        })
    }

    /// A receiver must not see a number that could still come to name another event.
    async fn await_visible(&self, of: &Visible, number: u64) -> Result<()> {
        let began = Instant::now();
        let query = Query { from: number, to: number, ..Query::default() };
        while self.page(of, &query).await?.visible < number {
            if began.elapsed() > WAIT_FOR_NUMBER {
                return Err(Error::conflict("the test event was not sent, because all sending is held just now"));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }
}
