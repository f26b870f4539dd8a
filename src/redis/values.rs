//! Asks Redis for values, or for the leases to load them, and waits for other instances' loads.
//!
//! A bulk call takes its keys a batch at a time, in one order that all instances share, and takes
//! no lease in a batch while it must wait there. So no two instances can wait for each other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::codec::{Codec, MessagePack};
use super::held_leases::LeaseId;
use super::lease::HeldLease;
use super::link::Link;
use super::message::{LogPosition, Message, unique};
use super::names::{WireKey, tag_field};
use super::partition::Partition;
use super::scripts::{BATCH, GetReply, GetRequest, Patience, Token};
use crate::load::remote::store::{Claim, RemoteStore, Want};
use crate::panics::{contain, discard};
use crate::types::{Age, CacheKey, CacheValue, Nanos};

/// A waiter asks again after a pause that doubles between these: soon for a quick origin, and
/// seldom enough that a fleet which waits for a slow one does not load the server.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LAST_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct RedisValues<V> {
    pub(super) link: Arc<Link>,
    pub(super) codec: Arc<dyn Codec<V>>,
}

/// A key that has no claim yet.
struct Open<'a, K> {
    index: usize,
    partition: usize,
    want: Want<'a, K>,
    request: GetRequest,
    has_waited: bool,
}

impl<K> Open<'_, K> {
    /// The invalidations of this key, other than a clear-all.
    fn invalidations(&self) -> impl Iterator<Item = Message> {
        let key = [Message::Key, Message::Stale].map(|kind| kind(self.request.key.clone()));
        (self.want.tags.iter().map(|tag| Message::Tag(tag.into()))).chain(key)
    }
}

/// One call of `claim`.
struct Claiming<'a, V> {
    values: &'a RedisValues<V>,
    withdraw: &'a (dyn Fn(usize) -> bool + Sync),
    began: Instant,
    /// Each with the moment from which a value's times count.
    claims: Vec<(Claim<V>, Instant)>,
}

/// A `GET` that may have won leases, though its answer never came.
struct Unanswered<'a>(&'a Partition, Vec<LeaseId>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if !self.1.is_empty() {
            self.0.leases.give_back(self.1.drain(..));
        }
    }
}

#[async_trait]
impl<K: CacheKey, V: CacheValue> RemoteStore<K, V> for RedisValues<V>
where
    MessagePack: Codec<K>,
{
    async fn claim(
        &self,
        wants: Vec<Option<Want<'_, K>>>,
        withdraw: &(dyn Fn(usize) -> bool + Sync),
    ) -> Vec<Claim<V>> {
        let began = Instant::now();
        let mut claiming = Claiming {
            values: self,
            withdraw,
            began,
            claims: wants.iter().map(|_| (Claim::Load(None), began)).collect(),
        };
        let mut open: Vec<_> = (wants.into_iter().enumerate())
            .filter_map(|(index, want)| self.open(index, want?))
            .collect();
        open.sort_unstable_by(|one, other| {
            (other.partition, &other.request.key).cmp(&(one.partition, &one.request.key))
        });
        while let Some(partition) = open.last().map(|last| last.partition) {
            let first = open.partition_point(|one| one.partition != partition);
            let batch = open.split_off(first.max(open.len().saturating_sub(BATCH)));
            if claiming
                .settle(&self.link.partitions[partition], batch)
                .await
                .is_none()
            {
                open.truncate(first);
            }
        }
        claiming.into_claims()
    }

    fn longest_wait(&self) -> Nanos {
        self.link.common.options.longest_wait().into()
    }
}

impl<V> RedisValues<V> {
    fn open<'a, K: Eq>(&self, index: usize, want: Want<'a, K>) -> Option<Open<'a, K>>
    where
        MessagePack: Codec<K>,
    {
        let key = self.link.encode(want.key)?;
        Some(Open {
            index,
            partition: key.partition(self.link.partitions.len()),
            request: GetRequest {
                key,
                tag_fields: Vec::from_iter(want.tags.iter().map(tag_field)).join(" "),
                max_age: want.max_age.into(),
                leased_since: None,
            },
            want,
            has_waited: false,
        })
    }
}

impl<V: CacheValue> Claiming<'_, V> {
    /// Finds a claim for each key of a batch. `None` means that the partition is not answering.
    async fn settle<K>(
        &mut self,
        partition: &Arc<Partition>,
        mut batch: Vec<Open<'_, K>>,
    ) -> Option<()> {
        let mut pause = FIRST_PAUSE;
        while !batch.is_empty() {
            (self.began.elapsed() < partition.options().longest_wait()).then_some(())?;
            let patience = match self.began.elapsed() < partition.options().max_lease_wait {
                true => Patience::Waiting,
                false => Patience::Spent,
            };
            let (token, asked) = (Token(unique()), Instant::now());
            let (position, answers) = ask(partition, &batch, token, patience).await?;
            let mut must_wait = false;
            for (mut open, answer) in std::mem::take(&mut batch).into_iter().zip(answers) {
                let index = open.index;
                let claim = match answer {
                    GetReply::Hit { value, age, left } => {
                        match self.decode(partition, &value, age, left) {
                            Some(found) => found,
                            None => {
                                (open.request.max_age, open.request.leased_since) =
                                    (Duration::ZERO, None);
                                batch.push(open);
                                continue;
                            }
                        }
                    }
                    GetReply::Lease => self.hold(partition, open, token, position),
                    GetReply::Wait(_) if (self.withdraw)(index) => Claim::Withdrawn,
                    GetReply::Wait(_) if patience == Patience::Spent => continue,
                    GetReply::Wait(granted) => {
                        if !std::mem::replace(&mut open.has_waited, true) {
                            partition.counters().lease_waits.add(1);
                        }
                        open.request.leased_since.get_or_insert(granted);
                        must_wait = true;
                        batch.push(open);
                        continue;
                    }
                    GetReply::Later => {
                        batch.push(open);
                        continue;
                    }
                };
                self.claims[index] = (claim, asked);
            }
            if must_wait {
                let jittered = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
                tokio::time::sleep(jittered.max(FIRST_PAUSE)).await;
                pause = LAST_PAUSE.min(pause * 2);
            }
        }
        Some(())
    }

    fn decode(
        &self,
        partition: &Partition,
        bytes: &[u8],
        age: Duration,
        left: Duration,
    ) -> Option<Claim<V>> {
        let Ok(Ok(value)) = contain(|| self.values.codec.decode(bytes)) else {
            partition.counters().undecodable.add(1);
            return None;
        };
        partition.counters().shared_hits.add(1);
        let age = Age {
            since_write: age.into(),
            since_use: Nanos(0),
            remaining: Some(left.into()),
        };
        Some(Claim::Found(value, age))
    }

    fn hold<K>(
        &self,
        partition: &Arc<Partition>,
        open: Open<'_, K>,
        token: Token,
        granted: LogPosition,
    ) -> Claim<V> {
        partition.counters().shared_misses.add(1);
        let limit = Duration::from(open.want.load_timeout)
            .saturating_add(partition.options().max_lease_wait);
        let codec = self.values.codec.clone();
        let lease = HeldLease::new(
            partition.clone(),
            codec,
            open.request,
            (token, granted),
            limit,
        );
        Claim::Load(Some(Box::new(lease)))
    }

    /// The claims as they stand now: values have aged since they were asked for.
    fn into_claims(self) -> Vec<Claim<V>> {
        let (now, counters) = (Instant::now(), &self.values.link.common.counters);
        let up_to_date = |(mut claim, asked): (Claim<V>, Instant)| {
            if let Claim::Found(_, age) = &mut claim {
                *age = age.after(now.duration_since(asked).into());
                if age.remaining == Some(Nanos(0)) {
                    discard(std::mem::replace(&mut claim, Claim::Load(None)));
                }
            }
            if let Claim::Load(None) = claim {
                counters.bypasses.add(1);
            }
            claim
        };
        self.claims.into_iter().map(up_to_date).collect()
    }
}

/// One `GET`, once Redis has this instance's own invalidations of the keys.
async fn ask<K>(
    partition: &Partition,
    batch: &[Open<'_, K>],
    token: Token,
    patience: Patience,
) -> Option<(LogPosition, Vec<GetReply>)> {
    let shared = partition.connection().await?;
    let own = (partition.outbox.lock()).last_of(batch.iter().flat_map(Open::invalidations));
    if let Some(number) = own {
        partition
            .briefly(partition.acknowledges(number))
            .await
            .then_some(())?;
    }
    let requests = Vec::from_iter(batch.iter().map(|open| &open.request));
    let lease_of = |request: &&GetRequest| -> (WireKey, Token) { (request.key.clone(), token) };
    let mut unanswered = Unanswered(partition, requests.iter().map(lease_of).collect());
    let get = partition
        .scripts
        .get(&shared.connection, &requests, token, patience);
    let reply = partition.call(&shared, get).await?;
    unanswered.1.clear();
    Some(reply)
}
