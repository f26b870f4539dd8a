//! Asks Redis for values, or for the leases to load them, and waits for other instances' loads.
//!
//! A bulk call takes its keys a batch at a time, in one order that all instances share, and takes
//! no lease in a batch while it must wait there. So no two instances can wait for each other. A large
//! one first collects the values that are there, with many batches in flight, as that needs no lease.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::calls::Allowance;
use super::codec::{Codec, MessagePack};
use super::get::{GetReply, GetRequest, Leasing, SharedValue};
use super::held_leases::Grant;
use super::lease::HeldLease;
use super::link::Link;
use super::lookups::Answer;
use super::message::Message;
use super::names::tag_field;
use super::partition::Partition;
use super::scripts::BATCH;
use crate::load::remote::store::{Claim, Claimant, RemoteStore, StaleValue, Want};
use crate::panics::{contain, discard};
use crate::types::{Age, CacheKey, CacheValue, Nanos};

/// A waiter asks again after a pause that doubles between these: soon for a quick origin, and
/// seldom enough that a fleet which waits for a slow one does not load the server.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LAST_PAUSE: Duration = Duration::from_millis(100);
/// The most batches of one bulk call in flight: half of what a server is given, to leave others room.
const BATCHES_IN_FLIGHT: usize = 16;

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
        let key = [Message::Key, Message::Stale]
            .into_iter()
            .map(|kind| kind(self.request.key.clone()));
        (self.want.tags.iter().map(|tag| Message::Tag(tag.into()))).chain(key)
    }
}

/// One call of `claim`.
struct Claiming<'a, V> {
    values: &'a RedisValues<V>,
    claimant: &'a dyn Claimant<V>,
    allowance: Allowance,
    /// When it first met another instance's lease.
    first_wait: Option<Instant>,
    /// Each value with the moment from which its times count.
    claims: Vec<(Claim<V>, Option<Instant>)>,
}

#[async_trait]
impl<K: CacheKey, V: CacheValue> RemoteStore<K, V> for RedisValues<V>
where
    MessagePack: Codec<K>,
{
    async fn claim(
        &self,
        wants: Vec<Option<Want<'_, K>>>,
        claimant: &dyn Claimant<V>,
    ) -> Vec<Claim<V>> {
        let load_timeout = wants.iter().flatten().next().map(|want| want.load_timeout);
        let mut claiming = Claiming {
            values: self,
            claimant,
            allowance: Allowance::of(
                load_timeout
                    .unwrap_or_default()
                    .max(self.link.common.options.longest_wait().into())
                    .into(),
            ),
            first_wait: None,
            claims: wants.iter().map(|_| (Claim::Load(None), None)).collect(),
        };
        let mut open: Vec<_> = (wants.into_iter().enumerate())
            .filter_map(|(index, want)| self.open(index, want?))
            .collect();
        if open.len() > BATCH {
            open = Box::pin(claiming.collect_hits(open)).await;
        }
        open.sort_unstable_by(|one, other| {
            (other.partition, &other.request.key).cmp(&(one.partition, &one.request.key))
        });
        while let Some((partition, batch)) = last_batch(&mut open, BATCH) {
            if claiming
                .settle(&self.link.partitions[partition], batch)
                .await
                .is_none()
            {
                open.retain(|one| one.partition != partition);
            }
        }
        claiming.into_claims()
    }

    fn longest_wait(&self) -> Nanos {
        self.link.common.options.longest_wait().into()
    }
}

/// Takes up to `size` keys from the end, all of one partition.
fn last_batch<'a, K>(
    open: &mut Vec<Open<'a, K>>,
    size: usize,
) -> Option<(usize, Vec<Open<'a, K>>)> {
    let partition = open.last()?.partition;
    let same = open
        .iter()
        .rev()
        .take(size)
        .take_while(|one| one.partition == partition);
    Some(match open.len() - same.count() {
        0 => (partition, std::mem::take(open)),
        first => (partition, open.split_off(first)),
    })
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
                stale_window: want.stale_window.into(),
            },
            want,
            has_waited: false,
        })
    }
}

impl<V: CacheValue> Claiming<'_, V> {
    /// Takes the values that Redis has, and returns the keys that need a lease.
    async fn collect_hits<'w, K>(&mut self, mut open: Vec<Open<'w, K>>) -> Vec<Open<'w, K>> {
        let partitions = &self.values.link.partitions;
        open.sort_by_key(|one| one.partition);
        let (mut missed, mut asked, mut size) = (Vec::new(), FuturesUnordered::new(), BATCH);
        loop {
            while asked.len() < BATCHES_IN_FLIGHT
                && let Some((partition, batch)) = last_batch(&mut open, size)
            {
                asked.push(peek(&partitions[partition], batch, self.allowance));
            }
            let Some((batch, answers)) = asked.next().await else {
                return missed;
            };
            let Some((answers, fitting)) = answers else {
                let partition = batch.first().map(|first| first.partition);
                open.retain(|one| Some(one.partition) != partition);
                continue;
            };
            size = fitting;
            for (mut one, answer) in batch.into_iter().zip(answers) {
                match self.take_values(&mut one, answer) {
                    Some(GetReply::Later) => open.push(one),
                    Some(_) => missed.push(one),
                    None => {}
                }
            }
        }
    }

    /// Finds a claim for each key of a batch. `None` means that the partition is not answering.
    async fn settle<K>(
        &mut self,
        partition: &Arc<Partition>,
        mut batch: Vec<Open<'_, K>>,
    ) -> Option<()> {
        let mut pause = FIRST_PAUSE;
        while !batch.is_empty() {
            let waited = self
                .first_wait
                .map_or(Duration::ZERO, |first| first.elapsed());
            let may_wait = waited < partition.options().max_lease_wait;
            let leasing = if may_wait {
                Leasing::UnlessWaiting
            } else {
                Leasing::Always
            };
            let (answers, _) = ask(partition, &batch, leasing, self.allowance).await?;
            let mut must_wait = false;
            for (mut open, answer) in std::mem::take(&mut batch).into_iter().zip(answers) {
                let index = open.index;
                match self.take_values(&mut open, answer) {
                    None => {}
                    Some(GetReply::Lease(grant)) => {
                        self.claims[index].0 = self.hold(partition, open, grant)
                    }
                    Some(GetReply::Wait(_)) if self.claimant.withdraw(index) => {
                        self.claims[index].0 = Claim::Withdrawn
                    }
                    Some(GetReply::Wait(_)) if !may_wait => {}
                    Some(GetReply::Wait(granted)) => {
                        if !std::mem::replace(&mut open.has_waited, true) {
                            partition.counters().lease_waits.add(1);
                        }
                        open.request.leased_since.get_or_insert(granted);
                        must_wait = true;
                        batch.push(open);
                    }
                    Some(_) => batch.push(open),
                }
            }
            if must_wait {
                self.first_wait.get_or_insert_with(Instant::now);
                let jittered = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
                tokio::time::sleep(jittered.max(FIRST_PAUSE)).await;
                pause = LAST_PAUSE.min(pause * 2);
            }
        }
        Some(())
    }

    /// Keeps an answer's live or stale value. Returns its reply, unless that has settled the key.
    fn take_values<K>(
        &mut self,
        open: &mut Open<'_, K>,
        answer: Answer,
    ) -> Option<GetReply<Grant>> {
        if let Some(stale) = answer.stale {
            open.request.stale_window = Duration::ZERO;
            let late = |time| Nanos::from(time + answer.asked.elapsed());
            if let Some(value) = self.decode(&stale) {
                let (age, expired_for) = (late(stale.age), late(stale.to_expiry));
                self.claimant.keep_stale(
                    open.index,
                    StaleValue {
                        value,
                        age,
                        expired_for,
                    },
                );
            }
        }
        let GetReply::Hit(shared) = answer.reply else {
            return Some(answer.reply);
        };
        let Some(value) = self.decode(&shared) else {
            (open.request.max_age, open.request.leased_since) = (Duration::ZERO, None);
            return Some(GetReply::Free);
        };
        let age = Age {
            since_write: shared.age.into(),
            since_use: Nanos(0),
            remaining: Some(shared.to_expiry.into()),
        };
        self.claims[open.index] = (Claim::Found(value, age), Some(answer.asked));
        None
    }

    fn decode(&self, shared: &SharedValue) -> Option<V> {
        let value = contain(|| self.values.codec.decode(&shared.bytes).ok())
            .ok()
            .flatten();
        if value.is_none() {
            self.values.link.common.counters.undecodable.add(1);
        }
        value
    }

    fn hold<K>(&self, partition: &Arc<Partition>, open: Open<'_, K>, grant: Grant) -> Claim<V> {
        partition.counters().shared_misses.add(1);
        grant.renew_for(
            Duration::from(open.want.load_timeout)
                .saturating_add(partition.options().max_lease_wait),
        );
        Claim::Load(Some(Box::new(HeldLease {
            partition: partition.clone(),
            codec: self.values.codec.clone(),
            tag_fields: open.request.tag_fields,
            grant,
        })))
    }

    /// The claims as they stand now: values have aged since they were asked for.
    fn into_claims(self) -> Vec<Claim<V>> {
        let (now, counters) = (Instant::now(), &self.values.link.common.counters);
        let up_to_date = |(mut claim, asked): (Claim<V>, Option<Instant>)| {
            if let (Claim::Found(_, age), Some(asked)) = (&mut claim, asked) {
                *age = age.after(now.duration_since(asked).into());
                if age.remaining == Some(Nanos(0)) {
                    discard(std::mem::replace(&mut claim, Claim::Load(None)));
                }
            }
            match claim {
                Claim::Found(..) => counters.shared_hits.add(1),
                Claim::Load(None) => counters.bypasses.add(1),
                _ => {}
            }
            claim
        };
        self.claims.into_iter().map(up_to_date).collect()
    }
}

/// A batch's answers, and how many keys the next should have.
type Answered = Option<(Vec<Answer>, usize)>;

async fn peek<'w, K>(
    partition: &Partition,
    batch: Vec<Open<'w, K>>,
    allowance: Allowance,
) -> (Vec<Open<'w, K>>, Answered) {
    let answers = ask(partition, &batch, Leasing::Never, allowance).await;
    (batch, answers)
}

/// One lookup, once Redis has this instance's own invalidations of the keys.
async fn ask<K>(
    partition: &Partition,
    batch: &[Open<'_, K>],
    leasing: Leasing,
    allowance: Allowance,
) -> Answered {
    let lookups = partition.connection().await?;
    let own = (partition.outbox.lock()).last_of(batch.iter().flat_map(Open::invalidations));
    if let Some(number) = own {
        Box::pin(
            lookups
                .calls
                .wait(allowance, partition.acknowledges(number)),
        )
        .await?;
    }
    let answers = match batch {
        // With one key there is no other to wait for, so it can travel with other callers' keys.
        [only] if leasing != Leasing::Never => vec![lookups.one(&only.request, allowance).await?],
        _ => {
            let requests = Vec::from_iter(batch.iter().map(|open| open.request.clone()));
            Box::pin(lookups.many(requests, leasing, allowance)).await?
        }
    };
    Some((answers, lookups.batch_size()))
}
