//! Follows any number of logs on one server, over its two connections.
//!
//! One blocking read waits on the logs that were most recently active, so their messages arrive at once.
//! It cannot cover all: the server would register every key again after each message, a Cluster allows
//! only one slot in a command, and a read that is under way cannot take a new log. The others are
//! *polled*, less often the more there are.
//!
//! Both may deliver an entry, and a subscriber may read for itself too. So it skips those that it has.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;

use super::connection::Connection;
use super::fault::Fault;
use super::log_entries::{self, Cursor, LogEntry};
use crate::sync::{AtomicBool, Mutex, Ordering};

/// The most logs in the blocking read, which the server registers in some tens of microseconds.
const MOST_BLOCKED: usize = 32;
/// The most logs in one poll.
const MOST_POLLED: usize = 256;
/// The pause between polls for each log, if they share commands and if each needs its own. Either
/// keeps the polls to about 1% of a core.
const PAUSE_EACH: Duration = Duration::from_micros(100);
const PAUSE_EACH_ALONE: Duration = Duration::from_micros(500);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Reads that wait for a subscriber. Past that its log is left out, and the rest stays on the server.
const BACKLOG: usize = 2;

type Delivery = Result<Arc<[LogEntry]>, Fault>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
struct SubscriberId(u64);

struct Subscriber {
    cursor: Cursor,
    deliveries: mpsc::Sender<Delivery>,
    last_heard: Option<Instant>,
    is_blocked_on: bool,
}

impl Subscriber {
    /// The last place is kept for a fault.
    fn has_room(&self) -> bool {
        self.deliveries.capacity() > 1
    }

    fn deliver(&mut self, entries: &Arc<[LogEntry]>) {
        if self.has_room() && self.deliveries.try_send(Ok(entries.clone())).is_ok() {
            let (_, seq) = &mut self.cursor;
            *seq = entries
                .iter()
                .filter_map(|entry| entry.seq)
                .fold(*seq, u64::max);
            self.last_heard = Some(Instant::now());
        }
    }
}

#[derive(Default)]
struct Subscribers {
    all: BTreeMap<SubscriberId, Subscriber>,
    last_id: SubscriberId,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    subscribers: Mutex<Subscribers>,
    /// Whether the server has refused to read logs of different slots together.
    reads_alone: AtomicBool,
    has_any: Notify,
    has_polled: Notify,
}

/// One log's entries after some number, until this is dropped.
pub(super) struct Subscription<'a> {
    from: &'a Subscriptions,
    id: SubscriberId,
    deliveries: mpsc::Receiver<Delivery>,
}

impl Subscription<'_> {
    pub(super) async fn next(&mut self) -> Delivery {
        let delivery = self.deliveries.recv().await;
        if self.deliveries.len() + 1 >= BACKLOG {
            self.from.has_any.notify_one();
            self.from.has_polled.notify_one();
        }
        delivery.unwrap_or_else(|| Err(Fault::bad_reply()))
    }
}

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        self.from.subscribers.lock().all.remove(&self.id);
    }
}

impl Subscriptions {
    pub(super) fn subscribe(&self, cursor: Cursor) -> Subscription<'_> {
        let (sender, deliveries) = mpsc::channel(BACKLOG + 1);
        let mut subscribers = self.subscribers.lock();
        subscribers.last_id.0 += 1;
        let id = subscribers.last_id;
        let subscriber = Subscriber {
            cursor,
            deliveries: sender,
            last_heard: None,
            is_blocked_on: false,
        };
        subscribers.all.insert(id, subscriber);
        drop(subscribers);
        self.has_any.notify_one();
        self.has_polled.notify_one();
        Subscription {
            from: self,
            id,
            deliveries,
        }
    }

    /// Keeps a blocking read going, each for at most `wait`.
    pub(super) async fn block(&self, on: &Connection, wait: Duration) -> Result<Infallible, Fault> {
        loop {
            match self.choose_blocked().as_slice() {
                [] => self.has_any.notified().await,
                chosen => self.read(on, chosen, Some(wait)).await?,
            }
        }
    }

    /// Keeps reading the logs that the blocking read leaves out.
    pub(super) async fn poll(&self, on: &Connection) -> Result<Infallible, Fault> {
        loop {
            let (count, (at_once, each)) = (self.polled().len(), self.pace(MOST_POLLED));
            if count == 0 {
                self.has_polled.notified().await;
                continue;
            }
            sleep(
                each.saturating_mul(count as u32)
                    .clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
            )
            .await;
            let polled = self.polled();
            let reads =
                Vec::from_iter(polled.chunks(at_once).map(|some| self.read(on, some, None)));
            join_all(reads)
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
        }
    }

    /// How many logs one command may read, and the pause between polls for each.
    fn pace(&self, most: usize) -> (usize, Duration) {
        match self.reads_alone.load(Ordering::Relaxed) {
            true => (1, PAUSE_EACH_ALONE),
            false => (most, PAUSE_EACH),
        }
    }

    fn choose_blocked(&self) -> Vec<SubscriberId> {
        let (most, mut subscribers) = (self.pace(MOST_BLOCKED).0, self.subscribers.lock());
        subscribers
            .all
            .values_mut()
            .for_each(|subscriber| subscriber.is_blocked_on = false);
        let ready = subscribers
            .all
            .iter_mut()
            .filter(|(_, subscriber)| subscriber.has_room());
        let mut order = Vec::from_iter(ready);
        if order.len() > most {
            order.select_nth_unstable_by_key(most, |(id, subscriber)| {
                (Reverse(subscriber.last_heard), **id)
            });
            self.has_polled.notify_one();
        }
        for (rank, (_, subscriber)) in order.iter_mut().enumerate() {
            subscriber.is_blocked_on = rank < most;
        }
        order.into_iter().take(most).map(|(id, _)| *id).collect()
    }

    fn polled(&self) -> Vec<SubscriberId> {
        let subscribers = self.subscribers.lock();
        let polled = subscribers
            .all
            .iter()
            .filter(|(_, subscriber)| !subscriber.is_blocked_on && subscriber.has_room());
        polled.map(|(id, _)| *id).collect()
    }

    /// It fails only with the connection. Any other refusal goes to the subscriber whose log caused it.
    async fn read(
        &self,
        on: &Connection,
        ids: &[SubscriberId],
        wait: Option<Duration>,
    ) -> Result<(), Fault> {
        match self.read_together(on, ids, wait).await {
            Err(fault) if fault.is_of_connection() => return Err(fault),
            Err(fault) if fault.is("CROSSSLOT") && ids.len() > 1 => {
                self.reads_alone.store(true, Ordering::Relaxed)
            }
            Err(fault) => {
                let mut culprits = Vec::new();
                for id in ids.iter().filter(|_| ids.len() > 1) {
                    culprits.extend(
                        self.read_together(on, &[*id], None)
                            .await
                            .err()
                            .map(|fault| (*id, fault)),
                    );
                }
                if culprits.is_empty() {
                    culprits.extend(ids.iter().map(|id| (*id, fault.clone())));
                }
                for (id, fault) in culprits {
                    let removed = self.subscribers.lock().all.remove(&id);
                    removed.inspect(|subscriber| drop(subscriber.deliveries.try_send(Err(fault))));
                }
            }
            Ok(()) => {}
        }
        Ok(())
    }

    async fn read_together(
        &self,
        on: &Connection,
        ids: &[SubscriberId],
        wait: Option<Duration>,
    ) -> Result<(), Fault> {
        let readers = self.readers_by_log(ids);
        let cursors = Vec::from_iter(readers.iter().map(|(log, (seq, _))| (log.clone(), *seq)));
        if cursors.is_empty() {
            return Ok(());
        }
        for (log, entries) in log_entries::read(on, &cursors, wait).await? {
            for id in readers.get(&*log).map_or(&[][..], |(_, ids)| ids) {
                if let Some(subscriber) = self.subscribers.lock().all.get_mut(id) {
                    subscriber.deliver(&entries);
                }
            }
        }
        Ok(())
    }

    /// Two caches of one name have the same log, which is read from the earlier's place.
    fn readers_by_log(&self, ids: &[SubscriberId]) -> HashMap<Arc<str>, (u64, Vec<SubscriberId>)> {
        let (mut readers, subscribers) = (HashMap::new(), self.subscribers.lock());
        for (id, subscriber) in ids
            .iter()
            .filter_map(|id| subscribers.all.get_key_value(id))
        {
            let (log, seq) = subscriber.cursor.clone();
            let (earliest, ids): &mut (u64, Vec<_>) =
                readers.entry(log).or_insert((seq, Vec::new()));
            *earliest = seq.min(*earliest);
            ids.push(*id);
        }
        readers
    }
}
