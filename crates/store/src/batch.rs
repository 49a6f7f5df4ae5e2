//! Commands that are sent together, some of them in transactions.

use crate::{
    Error, Result,
    call::{Command, by_hash},
    schema::signature::Signature,
};
use redis::{Cmd, Value};

/// A command, after its script and the key that decides its node.
pub(crate) type Member<'a> = (Option<&'static Signature>, &'a str, &'a Cmd);

enum Part {
    /// With its script, and a key that decides its node.
    Member(Option<&'static Signature>, String),
    Begin,
    End,
}

#[derive(Default)]
pub(crate) struct Batch {
    pub pipeline: redis::Pipeline,
    /// One for each command of the pipeline.
    parts: Vec<Part>,
}

impl Batch {
    /// A cluster has no transactions across slots, so there `may_join` is false. With `use_eval`, scripts are called
    /// by their hashes.
    pub fn new(commands: Vec<Command>, may_join: bool, use_eval: bool) -> Self {
        let mut batch = Self::default();
        let mut commands = commands.into_iter().peekable();
        let mut open = false;
        while let Some(Command { script, key, cmd, .. }) = commands.next() {
            let more = may_join && commands.peek().is_some_and(|next| next.joined);
            if more && !open {
                batch.add(Part::Begin, redis::cmd("MULTI"));
            }
            let hashed = script.filter(|_| use_eval).map(|script| by_hash(script, &cmd));
            batch.add(Part::Member(script, key), hashed.unwrap_or(cmd));
            if open && !more {
                batch.add(Part::End, redis::cmd("EXEC"));
            }
            open = more;
        }
        batch
    }

    fn add(&mut self, part: Part, command: Cmd) {
        self.parts.push(part);
        self.pipeline.add_command(command);
    }

    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        self.parts.iter().zip(self.pipeline.cmd_iter()).filter_map(|(part, command)| match part {
            Part::Member(script, key) => Some((*script, key.as_str(), command)),
            Part::Begin | Part::End => None,
        })
    }

    /// One result for each member, from the pipeline's replies.
    pub fn results(&self, replies: Vec<Value>) -> Vec<Result<Value>> {
        let mut results = Vec::new();
        let mut began = 0;
        for (part, reply) in self.parts.iter().zip(replies) {
            match (part, checked(Ok(reply))) {
                (Part::Member(..), result) => results.push(result),
                (Part::Begin, _) => began = results.len(),
                (Part::End, Ok(Value::Array(values))) => {
                    results[began..].iter_mut().zip(values).for_each(|(result, value)| *result = checked(Ok(value)));
                }
                // A member's own refusal says more than that the transaction was dropped.
                (Part::End, aborted) => {
                    let cause = results[began..].iter().chain([&aborted]).find_map(|result| result.clone().err());
                    results[began..].fill(Err(cause.unwrap_or(Error::Unreadable("a reply".into()))));
                }
            }
        }
        results
    }
}

pub(crate) fn checked(result: redis::RedisResult<Value>) -> Result<Value> {
    match result? {
        Value::ServerError(error) => Err(Error::from_code(error.code(), error.details().unwrap_or_default())),
        value => Ok(value),
    }
}
