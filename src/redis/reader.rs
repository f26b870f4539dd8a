//! Follows a partition's log, applies what the other instances wrote, and notices what is missing.
//!
//! Messages have consecutive numbers within an epoch, so a reader that comes back either replays
//! all that it missed or sees a gap. Pub/sub would lose them silently.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use futures_util::future::{Either, select};

use super::codec::{Codec, MessagePack};
use super::fault::Fault;
use super::log_entries::{self, Cursor, LogEntry, LogRecord};
use super::message::{LogPosition, Message, ServerTime};
use super::node::{Beat, Node};
use super::partition::Partition;
use super::scripts::Head;
use crate::coherence::Change;
use crate::load::{LoadContext, gap};
use crate::panics::quietly;
use crate::types::{CacheKey, CacheValue, Nanos, Tick};

/// How many messages a new cache looks back over, for those sent since it was built.
const LOOK_BACK: u64 = 1_000;
/// Other tasks get a turn after this many messages.
const MESSAGES_AT_ONCE: usize = 64;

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
        gap::limit_trust(self).await;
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

pub(super) struct Reader<'a> {
    pub(super) partition: &'a Partition,
    pub(super) cache: &'a dyn LocalCache,
    pub(super) state: &'a mut ReadState,
    pub(super) node: &'a Node,
}

enum Next {
    Beat,
    CatchUp,
    Apply(Arc<[LogEntry]>),
}

impl Reader<'_> {
    pub(super) async fn follow(mut self) -> Result<Infallible, Fault> {
        let (node, partition) = (self.node, self.partition);
        let mut beats = node.beats.subscribe();
        loop {
            let (epoch, mut log) = (self.position().epoch, node.logs.subscribe(self.cursor()));
            while self.position().epoch == epoch {
                // In this order, so that a flood of messages cannot keep the checks out.
                let next = {
                    let (beat, is_behind) =
                        (pin!(beats.changed()), pin!(partition.is_behind.notified()));
                    match select(select(beat, is_behind), pin!(log.next())).await {
                        Either::Left((Either::Left(_), _)) => Next::Beat,
                        Either::Left((Either::Right(_), _)) => Next::CatchUp,
                        Either::Right((entries, _)) => Next::Apply(entries?),
                    }
                };
                match next {
                    Next::Beat => {
                        let beat = beats.borrow_and_update().clone();
                        self.check(beat).await?;
                    }
                    Next::CatchUp => self.catch_up().await?,
                    Next::Apply(entries) => self.apply(&entries).await,
                }
            }
        }
    }

    /// As `catch_up`, but cheaply if the server and the epoch are what they were.
    async fn check(&mut self, beat: Beat) -> Result<(), Fault> {
        let asked = Tick((self.cache.now().0).saturating_sub(Nanos::from(beat.asked.elapsed()).0));
        let head = match &beat.replication_id {
            Some(id) => self.partition.scripts.head(&self.node.calls, id).await?,
            None => None,
        };
        match head
            .filter(|head| head.epoch == self.position().epoch && head.seq >= self.position().seq)
        {
            Some(head) => self.read_to(head, asked).await,
            None => self.catch_up().await,
        }
    }

    /// Applies all that the log holds now, and lets the cache trust its entries as of now.
    pub(super) async fn catch_up(&mut self) -> Result<(), Fault> {
        let asked = self.cache.now();
        let head = self
            .partition
            .scripts
            .poll(&self.node.calls, self.position())
            .await?;
        self.align(&head).await;
        self.read_to(head.position, asked).await
    }

    /// Applies the log up to `head`, which was its end no earlier than `asked`.
    async fn read_to(&mut self, head: LogPosition, asked: Tick) -> Result<(), Fault> {
        while self.position().seq < head.seq {
            match log_entries::read(&self.node.calls, &[self.cursor()], None)
                .await?
                .pop()
            {
                Some((_, entries)) if !entries.is_empty() => self.apply(&entries).await,
                _ => {
                    self.gap("the log has lost messages").await;
                    self.move_to(head);
                }
            }
        }
        // The looking back is over, and the server's clock may be set back.
        self.state.built = ServerTime(0);
        let (index, mut caught_up) = (self.partition.index, self.partition.common.caught_up.lock());
        caught_up[index] = asked.max(caught_up[index]);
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
                if age > common.options.servers.pace.patience {
                    self.cache.limit_trust().await;
                }
                let seq = seq.saturating_sub(LOOK_BACK);
                self.state.built = ServerTime(head.time.0.saturating_sub(age.as_micros() as u64));
                self.state.seeks_beginning = seq > 0;
                self.move_to(LogPosition { epoch, seq });
            }
        }
    }

    /// It skips the entries that have been applied. If it is cancelled, the next call does them all again.
    async fn apply(&mut self, entries: &[LogEntry]) {
        let (mut position, mut gap, mut received) = (self.position(), None, 0);
        let (mut seeks_beginning, mut is_incomplete) = (self.state.seeks_beginning, false);
        let known = entries
            .iter()
            .take_while(|entry| entry.seq.is_some_and(|seq| seq <= position.seq))
            .count();
        for (count, &LogEntry { seq, ref record }) in (1..).zip(&entries[known..]) {
            let is_large =
                |record: &LogRecord| matches!(record.message, Message::Tag(_) | Message::All);
            if count % MESSAGES_AT_ONCE == 0 || record.as_ref().is_some_and(is_large) {
                tokio::task::yield_now().await;
            }
            let is_news = record
                .as_ref()
                .is_none_or(|record| record.at >= self.state.built);
            is_incomplete |= std::mem::take(&mut seeks_beginning) && is_news;
            if is_news && seq != position.seq.checked_add(1) {
                gap = Some("messages were trimmed from the log before they were read");
            }
            position.seq = seq.unwrap_or_default().max(position.seq.saturating_add(1));
            let is_understood = record.as_ref().is_some_and(|record| {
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
        self.state.seeks_beginning = seeks_beginning;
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

    fn cursor(&self) -> Cursor {
        (
            self.partition.scripts.names.log.clone(),
            self.position().seq,
        )
    }

    fn position(&self) -> LogPosition {
        self.state.position.unwrap_or_default()
    }

    fn move_to(&mut self, position: LogPosition) {
        self.state.position = Some(position);
        self.partition.applied.send_replace(position);
    }
}
