//! Commands that are sent together, some of them in transactions.

use crate::{Call, Error, Result, scripts::Script};
use redis::{Cmd, Value};

enum Part {
    /// With its script, and a key that decides its node.
    Member(Option<&'static Script>, String),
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
    /// A cluster has no transactions across slots, so there `may_join` is false.
    pub fn of_calls(calls: Vec<Call>, may_join: bool) -> Self {
        let (mut batch, mut calls, mut open) = (Self::default(), calls.into_iter().peekable(), false);
        while let Some(call) = calls.next() {
            let more = may_join && calls.peek().is_some_and(|next| next.joined);
            if more && !open {
                batch.add(Part::Begin, redis::cmd("MULTI"));
            }
            batch.add(Part::Member(Some(call.script), call.key), call.command);
            if open && !more {
                batch.add(Part::End, redis::cmd("EXEC"));
            }
            open = more;
        }
        batch
    }

    pub fn of_commands(commands: Vec<(String, Cmd)>) -> Self {
        let mut batch = Self::default();
        commands.into_iter().for_each(|(key, command)| batch.add(Part::Member(None, key), command));
        batch
    }

    fn add(&mut self, part: Part, command: Cmd) {
        self.parts.push(part);
        self.pipeline.add_command(command);
    }

    pub fn members(&self) -> impl Iterator<Item = (Option<&'static Script>, &str, &Cmd)> {
        self.parts.iter().zip(self.pipeline.cmd_iter()).filter_map(|(part, command)| match part {
            Part::Member(script, key) => Some((*script, key.as_str(), command)),
            Part::Begin | Part::End => None,
        })
    }

    /// One result for each member, from the pipeline's replies.
    pub fn results(&self, replies: Vec<Value>) -> Vec<Result<Value>> {
        let (mut results, mut began) = (Vec::new(), 0);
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
