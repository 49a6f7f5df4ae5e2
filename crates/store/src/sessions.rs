//! Producers' sessions, by which recovery knows whom to wait for.

use crate::{Result, Store, scripts};

/// One producer's hold on an events queue, for as long as it keeps all that the archive may lack.
#[derive(Debug, Clone)]
pub struct Session {
    pub queue: u16,
    pub id: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Present,
    /// RabbitMQ has just given it the queue.
    TakingOver,
    Leaving,
}

impl Store {
    /// This also says that the producer has offered again all that it held from before `term`.
    pub async fn keep_session(&self, partition: u16, term: u32, session: &Session, presence: Presence) -> Result<()> {
        let script = scripts::KeepSession {
            queue: session.queue.into(),
            session: session.id.clone(),
            term,
            takes_over: presence == Presence::TakingOver,
            is_leaving: presence == Presence::Leaving,
        };
        self.run(self.call(partition, script)).await.map(drop)
    }
}
