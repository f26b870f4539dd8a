//! Follows a partition's log, applies what the other instances wrote, and notices what is missing.
//!
//! Messages have consecutive numbers within an epoch, so a reader that comes back either replays
//! all that it missed or sees a gap. Pub/sub would lose them silently.

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Weak;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::{Either, select};
use redis::{FromRedisValue, Value, cmd};

use super::codec::{Codec, MessagePack};
use super::fault::{Fault, within};
use super::message::{Instance, LogEpoch, LogPosition, Message, ServerTime};
use super::partition::Partition;
use super::scripts::Head;
use super::servers::{Connection, ConnectionRole};
use super::url::ServerAddress;
use crate::coherence::Change;
use crate::load::LoadContext;
use crate::panics::quietly;
use crate::types::{CacheKey, CacheValue, Tick};

/// How often a reader makes sure that it has missed nothing, unless the grace is short.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const BRISKEST_POLL: Duration = Duration::from_millis(10);
/// Two polls fit in the shortest grace that an entry gets.
const POLLS_PER_GRACE: u32 = 4;
/// The most messages in one read: a millisecond or two of work.
const READ_COUNT: u64 = 1_000;

/// The cache that a reader tells. It may have gone.
#[async_trait]
pub(super) trait LocalCache: Send + Sync {
    fn now(&self) -> Tick;
    /// Returns whether the message could be understood.
    fn apply(&self, message: &Message) -> bool;
    async fn limit_trust(&self);
    fn mark_synced(&self, moment: Tick);
}

#[async_trait]
impl<K: CacheKey, V: CacheValue> LocalCache for Weak<LoadContext<K, V>>
where
    MessagePack: Codec<K>,
{
    fn now(&self) -> Tick {
        (self.upgrade()).map_or(Tick::ZERO, |context| context.core().clock().now())
    }

    fn apply(&self, message: &Message) -> bool {
        let Some(context) = self.upgrade() else {
            return true;
        };
        let mut is_understood = true;
        quietly(|| match message {
            Message::Key(wire) | Message::Stale(wire) => match wire.decode::<K>() {
                Some(key) if matches!(message, Message::Stale(_)) => {
                    context.core().apply_remote(Change::Stale(&key))
                }
                Some(key) => context.core().apply_remote(Change::Key(&key)),
                None => is_understood = false,
            },
            Message::Tag(tag) => context.core().apply_remote(Change::Tag(tag)),
            Message::All => context.core().apply_remote(Change::All),
        });
        is_understood
    }

    async fn limit_trust(&self) {
        let mut stripe = 0;
        while let Some(next) = self
            .upgrade()
            .and_then(|context| context.core().limit_trust_in_stripe(stripe))
        {
            stripe = next;
            tokio::task::yield_now().await;
        }
    }

    fn mark_synced(&self, moment: Tick) {
        self.upgrade()
            .inspect(|context| context.core().coherence().mark_synced(moment));
    }
}

/// What a reader remembers from one connection to the next.
#[derive(Default)]
pub(super) struct ReadState {
    position: Option<LogPosition>,
    /// Messages from before the cache was built are about nothing that it has.
    built: ServerTime,
    /// While looking back from first contact: whether a message from before then has yet to show.
    seeks_beginning: bool,
    has_warned_of_info: bool,
}

/// One message of the log.
struct LogRecord {
    message: Message,
    from: Instance,
    epoch: LogEpoch,
    at: ServerTime,
}

pub(super) struct Reader<'a> {
    pub(super) partition: &'a Partition,
    pub(super) cache: &'a dyn LocalCache,
    pub(super) state: &'a mut ReadState,
    pub(super) address: &'a ServerAddress,
    pub(super) connection: Connection,
}

impl Reader<'_> {
    pub(super) async fn follow(mut self) -> Result<Infallible, Fault> {
        let options = self.partition.options();
        let interval = (options.grace / POLLS_PER_GRACE).clamp(BRISKEST_POLL, POLL_INTERVAL);
        loop {
            let began = Instant::now();
            while let Some(left) = interval.checked_sub(began.elapsed()) {
                let epoch_changed = self.partition.epoch_changed.notified();
                let entries = match select(pin!(self.read(Some(left))), pin!(epoch_changed)).await {
                    Either::Left((entries, _)) => Some(entries?),
                    Either::Right(_) => None,
                };
                let Some(entries) = entries else {
                    // The old connection stays blocked until its read times out.
                    self.connection = options
                        .servers
                        .connect(self.address, ConnectionRole::Reader)
                        .await?;
                    break;
                };
                self.apply(entries).await;
            }
            self.catch_up().await?;
        }
    }

    /// Applies all that the log holds now, and lets the cache trust its entries as of now.
    pub(super) async fn catch_up(&mut self) -> Result<(), Fault> {
        let (partition, asked) = (self.partition, self.cache.now());
        let poll = partition.scripts.poll(&self.connection, self.position());
        let head = within(partition.options().patience, poll).await?;
        self.align(&head).await;
        while self.position().seq < head.position.seq {
            let entries = self.read(None).await?;
            if entries.is_empty() {
                self.gap("the log has lost messages").await;
                self.move_to(head.position);
            }
            self.apply(entries).await;
        }
        // The looking back is over, and the server's clock may be set back.
        self.state.built = ServerTime(0);
        let mut caught_up = partition.common.caught_up.lock();
        caught_up[partition.index] = asked;
        let all = caught_up.iter().copied().min();
        drop(caught_up);
        self.cache.mark_synced(all.unwrap_or_default());
        Ok(())
    }

    /// Makes sure that the state is in the epoch of `head`.
    async fn align(&mut self, head: &Head) {
        let LogPosition { epoch, seq } = head.position;
        let common = &self.partition.common;
        if !head.sees_restarts
            && !std::mem::replace(&mut self.state.has_warned_of_info, true)
            && self.partition.index == 0
        {
            log::warn!(
                "cache {:?}: Redis does not let scripts run INFO, so a restart or failover that \
                 loses invalidations may go unnoticed",
                common.cache
            );
        }
        match self.state.position {
            Some(position) if position.epoch == epoch => {}
            Some(_) => {
                self.gap("Redis has restarted, failed over or been flushed")
                    .await;
                self.state.built = ServerTime(0);
                self.move_to(LogPosition { epoch, seq: 0 });
            }
            None => {
                // Entries may have been loaded since the cache was built, so look that far back.
                let age = common.built.elapsed();
                if age > common.options.patience {
                    self.cache.limit_trust().await;
                }
                let seq = seq.saturating_sub(READ_COUNT);
                self.state.built = ServerTime(head.time.0.saturating_sub(age.as_micros() as u64));
                self.state.seeks_beginning = seq > 0;
                self.move_to(LogPosition { epoch, seq });
            }
        }
    }

    async fn read(&self, wait: Option<Duration>) -> Result<Vec<Value>, Fault> {
        let mut read = cmd("XREAD");
        read.arg(("COUNT", READ_COUNT));
        if let Some(wait) = wait {
            // Zero would mean for ever.
            read.arg(("BLOCK", wait.as_millis() as u64 + 1));
        }
        let after = format!("{}-0", self.position().seq);
        read.arg(("STREAMS", &self.partition.scripts.names.log, after));
        let reading = async { Ok(self.connection.ask::<Value>(&read).await?) };
        let patience = self.partition.options().patience;
        let last = |list: Value| list.into_sequence().ok()?.pop();
        let entries = last(within(patience, reading).await?).and_then(last);
        Ok(entries
            .and_then(|entries| entries.into_sequence().ok())
            .unwrap_or_default())
    }

    async fn apply(&mut self, entries: Vec<Value>) {
        let (mut position, mut gap, mut received) = (self.position(), None, 0);
        let mut is_incomplete = false;
        for entry in entries {
            let (seq, record) = parse(entry);
            let is_news = record
                .as_ref()
                .is_none_or(|record| record.at >= self.state.built);
            is_incomplete |= std::mem::take(&mut self.state.seeks_beginning) && is_news;
            if is_news && seq != position.seq.checked_add(1) {
                gap = Some("messages were trimmed from the log before they were read");
            }
            position.seq = seq.unwrap_or_default().max(position.seq.saturating_add(1));
            let is_understood = record.is_some_and(|record| {
                let is_ours = record.from == self.partition.common.instance;
                let is_wanted = is_news && !is_ours;
                received += usize::from(is_wanted);
                (!is_wanted || self.cache.apply(&record.message)) && record.epoch == position.epoch
            });
            if !is_understood {
                gap = Some("a message could not be understood");
            }
        }
        match gap {
            Some(why) => self.gap(why).await,
            None if is_incomplete => self.cache.limit_trust().await,
            None => {}
        }
        self.move_to(position);
        self.partition
            .counters()
            .invalidations_received
            .add(received);
    }

    async fn gap(&self, why: &str) {
        self.cache.limit_trust().await;
        self.partition.counters().gaps.add(1);
        log::warn!(
            "cache {:?}: {why}, so invalidations may have been missed; \
             the entries here will be loaded again within redis_grace",
            self.partition.common.cache
        );
    }

    fn position(&self) -> LogPosition {
        self.state.position.unwrap_or_default()
    }

    fn move_to(&mut self, position: LogPosition) {
        self.state.position = Some(position);
        self.partition.applied.send_replace(position);
    }
}

/// An entry's number and record, as far as they can be read.
fn parse(entry: Value) -> (Option<u64>, Option<LogRecord>) {
    let Ok((id, fields)) = <(String, HashMap<String, Vec<u8>>)>::from_redis_value(entry) else {
        return (None, None);
    };
    let number = |name| str::from_utf8(fields.get(name)?).ok()?.parse().ok();
    let record = || {
        Some(LogRecord {
            message: Message::from_parts(fields.get("kind")?, fields.get("subject")?)?,
            from: Instance(number("from")?),
            epoch: LogEpoch(number("epoch")?),
            at: ServerTime(number("at")?),
        })
    };
    (
        id.split('-').next().and_then(|seq| seq.parse().ok()),
        record(),
    )
}
