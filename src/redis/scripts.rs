//! The steps that run on the server, each as one atomic script, and their replies.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, ToRedisArgs, Value, cmd};

use super::fault::Fault;
use super::message::{Instance, LogEpoch, LogPosition, Message, ServerTime, unique};
use super::names::{Names, WireKey, tag_field};
use super::servers::Connection;

/// The most keys or messages in one script, which holds up the server for well under a millisecond.
pub(super) const BATCH: usize = 100;
/// A holder that dies holds a key up for this long.
const LEASE: Duration = Duration::from_secs(3);
/// About how many messages the log keeps: a long outage's worth, in a few megabytes.
const LOG_LENGTH: u32 = 100_000;
/// Nothing stays in Redis longer, whatever a per-entry rule says.
const MAX_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

/// A script that names its flags is refused whole by a replica. All but `PUT` add little or free
/// memory, so they run on a server that is full.
macro_rules! script {
    ($name:ident, $flags:literal, $file:literal) => {
        static $name: Script = Script {
            source: concat!(
                "#!lua",
                $flags,
                "\n",
                include_str!("lua/prelude.lua"),
                include_str!($file)
            ),
            hash: LazyLock::new(|| redis::Script::new($name.source).get_hash().to_owned()),
        };
    };
}

script!(POLL, " flags=allow-oom", "lua/poll.lua");
script!(INVALIDATE, " flags=allow-oom", "lua/invalidate.lua");
script!(GET, " flags=allow-oom", "lua/get.lua");
script!(PUT, "", "lua/put.lua");
script!(TEND_LEASES, " flags=allow-oom", "lua/lease.lua");

/// Names the leases that one `GET` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Token(pub(super) u64);

/// The log's end, as `POLL` gives it.
pub(super) struct Head {
    pub(super) position: LogPosition,
    pub(super) time: ServerTime,
    /// Whether scripts may run `INFO`, by which they notice a restart or failover.
    pub(super) sees_restarts: bool,
}

/// One key of a `GET`.
pub(super) struct GetRequest {
    pub(super) key: WireKey,
    /// The fields of its tags, with spaces between.
    pub(super) tag_fields: String,
    pub(super) max_age: Duration,
    /// A value leased since then will do, however old.
    pub(super) leased_since: Option<ServerTime>,
}

pub(super) enum GetReply {
    Hit {
        value: Vec<u8>,
        age: Duration,
        left: Duration,
    },
    Lease,
    /// Another instance has had the lease since then.
    Wait(ServerTime),
    /// It is free, but the caller has another key to wait for.
    Later,
}

/// Whether a caller will wait for others' leases, and so must take none meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    Waiting,
    Spent,
}

#[derive(Clone, Copy)]
pub(super) enum LeaseAction {
    Renew,
    Release,
    /// Release, and remove the value.
    Void,
}

/// The scripts, for one partition's keys.
pub(super) struct Scripts {
    pub(super) names: Names,
    pub(super) partitions: u16,
    pub(super) schema: u32,
}

fn micros(time: Duration) -> u64 {
    time.min(MAX_LIFETIME).as_micros() as u64
}

impl Scripts {
    pub(super) async fn poll(&self, on: &Connection, reached: LogPosition) -> Result<Head, Fault> {
        let arguments = |call: &mut Cmd| _ = call.arg(reached.epoch.0).arg(reached.seq);
        let (epoch, seq, time, sees_restarts) = self.run(on, &POLL, &[], arguments).await?;
        Ok(Head {
            position: LogPosition {
                epoch: LogEpoch(epoch),
                seq,
            },
            time: ServerTime(time),
            sees_restarts,
        })
    }

    pub(super) async fn invalidate(
        &self,
        on: &Connection,
        from: Instance,
        messages: &[Message],
    ) -> Result<(), Fault> {
        let keys = messages.iter().filter_map(|message| match message {
            Message::Key(key) | Message::Stale(key) => Some(key),
            Message::Tag(_) | Message::All => None,
        });
        let arguments = |call: &mut Cmd| {
            call.arg(from.0).arg(LOG_LENGTH);
            for message in messages {
                let field = match message {
                    Message::Tag(tag) => tag_field(tag),
                    _ => String::new(),
                };
                call.arg(message.parts()).arg(field);
            }
        };
        self.run(on, &INVALIDATE, &Vec::from_iter(keys), arguments)
            .await
    }

    /// Gives an answer for each request, and where the log stood.
    pub(super) async fn get(
        &self,
        on: &Connection,
        requests: &[&GetRequest],
        token: Token,
        patience: Patience,
    ) -> Result<(LogPosition, Vec<GetReply>), Fault> {
        let keys = Vec::from_iter(requests.iter().map(|request| &request.key));
        let arguments = |call: &mut Cmd| {
            call.arg((
                self.schema,
                token.0,
                micros(LEASE),
                patience == Patience::Waiting,
            ));
            for request in requests {
                let floor = request.leased_since.unwrap_or_default().0;
                call.arg((micros(request.max_age), floor, &request.tag_fields));
            }
        };
        let (epoch, seq, answers): (_, _, Value) = self.run(on, &GET, &keys, arguments).await?;
        let answers = answers.into_sequence().map_err(|_| Fault::bad_reply())?;
        let answers: Option<Vec<_>> = answers.into_iter().map(answer).collect();
        let answers = answers.filter(|answers| answers.len() == requests.len());
        Ok((
            LogPosition {
                epoch: LogEpoch(epoch),
                seq,
            },
            answers.ok_or_else(Fault::bad_reply)?,
        ))
    }

    /// Returns whether the lease still held.
    pub(super) async fn put(
        &self,
        on: &Connection,
        request: &GetRequest,
        token: Token,
        value: &[u8],
        lifetime: Duration,
    ) -> Result<bool, Fault> {
        let arguments = |call: &mut Cmd| {
            call.arg((
                self.schema,
                token.0,
                &request.tag_fields,
                micros(lifetime),
                value,
            ));
        };
        self.run(on, &PUT, &[&request.key], arguments).await
    }

    pub(super) async fn tend(
        &self,
        on: &Connection,
        action: LeaseAction,
        leases: &[(WireKey, Token)],
    ) -> Result<(), Fault> {
        let action = match action {
            LeaseAction::Renew => "renew",
            LeaseAction::Release => "release",
            LeaseAction::Void => "void",
        };
        let keys = Vec::from_iter(leases.iter().map(|(key, _)| key));
        let tokens = Vec::from_iter(leases.iter().map(|(_, token)| token.0));
        let arguments =
            |call: &mut Cmd| (self.schema, action, micros(LEASE), &tokens).write_redis_args(call);
        self.run(on, &TEND_LEASES, &keys, arguments).await
    }

    /// One round trip, or two to a server that does not have the script yet.
    async fn run<T: FromRedisValue>(
        &self,
        on: &Connection,
        script: &Script,
        entries: &[&WireKey],
        arguments: impl Fn(&mut Cmd),
    ) -> Result<T, Fault> {
        let call = |command, script: &str| {
            let mut call = cmd(command);
            call.arg((script, entries.len() + 2, &self.names.meta, &self.names.log));
            for key in entries {
                call.arg(self.names.entry(key));
            }
            arguments(call.arg(unique()).arg(self.partitions));
            call
        };
        match on.ask(&call("EVALSHA", &script.hash)).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                Ok(on.ask(&call("EVAL", script.source)).await?)
            }
            reply => Ok(reply?),
        }
    }
}

fn answer(value: Value) -> Option<GetReply> {
    let time = |micros: &i64| u64::try_from(*micros).ok();
    Some(match value.into_sequence().ok()?.as_mut_slice() {
        [
            Value::Int(1),
            Value::BulkString(value),
            Value::Int(age),
            Value::Int(left),
        ] => GetReply::Hit {
            value: std::mem::take(value),
            age: Duration::from_micros(time(age)?),
            left: Duration::from_micros(time(left)?),
        },
        [Value::Int(2)] => GetReply::Lease,
        [Value::Int(3), Value::Int(granted)] => GetReply::Wait(ServerTime(time(granted)?)),
        [Value::Int(4)] => GetReply::Later,
        _ => return None,
    })
}
