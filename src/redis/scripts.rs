//! The steps that run on the server, each as one atomic script, and their replies.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, ToRedisArgs, Value, cmd};

use super::connection::Connection;
use super::fault::Fault;
use super::get::{
    GetRequest, Leasing, MAX_REPLY_BYTES, Moment, Replied, Tokens, micros, read_replies,
};
use super::held_leases::LeaseId;
use super::message::{Instance, LogEpoch, LogPosition, Message, ServerTime, unique};
use super::names::{Names, WireKey, tag_field};
use crate::load::remote::store::Kept;

/// The most leases or messages in one script, which holds up the server for well under a millisecond.
pub(super) const BATCH: usize = 100;
/// A holder that dies holds a key up for this long.
const LEASE: Duration = Duration::from_secs(3);
/// As in `lua/prelude.lua`.
const FORMAT: &str = "1";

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

/// The log's end, as `POLL` gives it.
pub(super) struct Head {
    pub(super) position: LogPosition,
    pub(super) time: ServerTime,
    /// Whether scripts may run `INFO`, by which they notice a restart or failover.
    pub(super) sees_restarts: bool,
}

/// A loaded value, and its right to be stored.
pub(super) struct Put<'a> {
    pub(super) lease: &'a LeaseId,
    pub(super) granted: ServerTime,
    /// No message up to here outdates the value.
    pub(super) heard: LogPosition,
    pub(super) tag_fields: &'a str,
    pub(super) bytes: &'a [u8],
    pub(super) kept: Kept,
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
    pub(super) max_log_size: usize,
}

fn position(epoch: u64, seq: u64) -> LogPosition {
    LogPosition {
        epoch: LogEpoch(epoch),
        seq,
    }
}

impl Scripts {
    pub(super) async fn poll(&self, on: &Connection, reached: LogPosition) -> Result<Head, Fault> {
        let arguments = |call: &mut Cmd| _ = call.arg(reached.epoch.0).arg(reached.seq);
        let (epoch, seq, time, sees_restarts) = self.run(on, &POLL, &[], arguments).await?;
        Ok(Head {
            position: position(epoch, seq),
            time: ServerTime(time),
            sees_restarts,
        })
    }

    /// The log's end, if meta is of this format and was written on a server with this replication id.
    /// It runs no script, and so costs a tenth of `poll`.
    pub(super) async fn head(
        &self,
        on: &Connection,
        replication_id: &str,
    ) -> Result<Option<LogPosition>, Fault> {
        let mut call = cmd("HMGET");
        call.arg((&self.names.meta, "format", "replid", "epoch", "seq"));
        let fields: [Option<String>; 4] = on.ask(&call).await?;
        Ok(match fields.each_ref().map(Option::as_deref) {
            [Some(FORMAT), Some(id), Some(epoch), Some(seq)] if id == replication_id => {
                (epoch.parse().ok().zip(seq.parse().ok())).map(|(epoch, seq)| position(epoch, seq))
            }
            _ => None,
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
            call.arg(from.0).arg(self.max_log_size);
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

    /// Gives a reply for each request.
    pub(super) async fn get(
        &self,
        on: &Connection,
        requests: &[&GetRequest],
        tokens: Tokens,
        leasing: Leasing,
    ) -> Result<(Moment, Vec<Replied>), Fault> {
        let keys = Vec::from_iter(requests.iter().map(|request| &request.key));
        let arguments = |call: &mut Cmd| {
            call.arg((
                self.schema,
                tokens.0,
                micros(LEASE),
                leasing as u8,
                MAX_REPLY_BYTES,
            ));
            let (mut terms, mut last) = (Vec::new(), None);
            for &request in requests {
                terms.clear();
                if !last
                    .replace(request)
                    .is_some_and(|last| request.has_terms_of(last))
                {
                    request.write_terms(&mut terms);
                }
                call.arg(&terms);
            }
        };
        let (epoch, seq, now, headers, values): (_, _, _, String, Value) =
            self.run(on, &GET, &keys, arguments).await?;
        let (position, time) = (position(epoch, seq), ServerTime(now));
        let replies = (values.into_sequence().ok())
            .and_then(|values| read_replies(time, &headers, values, requests.len()));
        Ok((
            Moment { position, time },
            replies.ok_or_else(Fault::bad_reply)?,
        ))
    }

    /// If the value is refused, this gives the log's end.
    pub(super) async fn put(
        &self,
        on: &Connection,
        put: Put<'_>,
    ) -> Result<Result<(), LogPosition>, Fault> {
        let Put {
            lease: (key, token),
            granted,
            heard,
            tag_fields,
            bytes,
            kept,
        } = put;
        let arguments = |call: &mut Cmd| {
            call.arg((
                self.schema,
                token.0,
                granted.0,
                heard.epoch.0,
                heard.seq,
                tag_fields,
            ));
            call.arg((
                micros(kept.lifetime.into()),
                micros(kept.stale_window.into()),
                bytes,
            ));
        };
        let (is_stored, epoch, seq): (bool, _, _) = self.run(on, &PUT, &[key], arguments).await?;
        Ok(is_stored.then_some(()).ok_or(position(epoch, seq)))
    }

    pub(super) async fn tend(
        &self,
        on: &Connection,
        action: LeaseAction,
        leases: &[LeaseId],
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
            call.arg((
                script,
                entries.len() + 2,
                &self.names.meta,
                &*self.names.log,
            ));
            let mut name = Vec::new();
            for key in entries {
                call.arg(self.names.entry(key, &mut name));
            }
            arguments(call.arg(unique()).arg(self.partitions));
            call
        };
        match on.ask(&call("EVALSHA", &script.hash)).await {
            Err(fault) if fault.is("NOSCRIPT") => on.ask(&call("EVAL", script.source)).await,
            reply => reply,
        }
    }
}
