//! How a row of an outbox is written as a message. It is not checked here: the producer rejects a bad one, as it does
//! any other message.

use crate::{
    Publisher, Result,
    message::{LATE, LONG_ID, LONG_TYPE, Outgoing, PUBLISHED, json_properties},
};
use lapin::types::{AMQPValue, FieldTable};
use tallyhook_core::{Span, Timestamp, event::OutboxRow, limits::NAME_BYTES};

/// Well under the ten minutes for which Redis is sure to remember an id.
const LATE_AFTER: Span = Span::minutes(5);

/// As much as AMQP takes of a name.
fn start_of(name: &str) -> &str {
    &name[..name.floor_char_boundary(NAME_BYTES)]
}

impl Publisher {
    /// Publishes rows in order, each to its tenant's exchange.
    pub async fn rows(&self, rows: Vec<OutboxRow>) -> Result<()> {
        self.send(rows.into_iter().map(|row| self.row_message(row)).collect()).await
    }

    fn row_message(&self, row: OutboxRow) -> Outgoing {
        let mut headers = FieldTable::default();
        let texts = [
            ("tenant", &row.tenant, true),
            ("channels", &row.channels, !row.channels.is_empty()),
            ("traceparent", &row.traceparent, !row.traceparent.is_empty()),
            (LONG_TYPE, &row.kind, row.kind.len() > NAME_BYTES),
            (LONG_ID, &row.id, row.id.len() > NAME_BYTES),
        ];
        for (name, text, _) in texts.into_iter().filter(|(.., is_needed)| *is_needed) {
            headers.insert(name.into(), AMQPValue::LongString(text.as_str().into()));
        }
        let inserted = Timestamp::now().0.saturating_sub(row.age.0);
        headers.insert(PUBLISHED.into(), AMQPValue::LongLongInt(inserted as i64));
        if row.age > LATE_AFTER {
            headers.insert(LATE.into(), AMQPValue::Boolean(true));
        }
        Outgoing {
            exchange: self.exchange_of(&row.tenant),
            key: start_of(&row.kind).into(),
            properties: json_properties(start_of(&row.id), headers),
            body: row.payload,
        }
    }
}
