//! Asks Redis for values, or for the leases to load them, and waits for other instances' loads.
//!
//! A bulk call takes its keys a batch at a time, in one order that all instances share, and takes
//! no lease in a batch while it must wait there. So no two instances can wait for each other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::codec::{Codec, MessagePack};
use super::leases::{Held, LeaseId};
use super::link::Link;
use super::message::{Message, Position, unique};
use super::names::{WireKey, tag_field};
use super::partition::Partition;
use super::scripts::{Answer, BATCH, Patience, Question, Token};
use crate::engine::{CacheKey, CacheValue, Claim, Past, Shelf, Want};
use crate::panics::{contain, discard};
use crate::time::Span;

/// A waiter asks again after a pause that doubles between these: soon for a quick origin, and
/// seldom enough that a fleet which waits for a slow one does not load the server.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LAST_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct SharedValues<V> {
    pub(super) link: Arc<Link>,
    pub(super) codec: Arc<dyn Codec<V>>,
}

/// A key that has no claim yet.
struct Open<'a, K> {
    index: usize,
    partition: usize,
    want: Want<'a, K>,
    question: Question,
    has_waited: bool,
}

impl<K> Open<'_, K> {
    /// The invalidations of this key, other than a clear-all.
    fn invalidations(&self) -> impl Iterator<Item = Message> {
        let key = [Message::Key, Message::Stale].map(|kind| kind(self.question.key.clone()));
        (self.want.tags.iter().map(|tag| Message::Tag(tag.into()))).chain(key)
    }
}

/// One call of `claim`.
struct Visit<'a, V> {
    shelf: &'a SharedValues<V>,
    excuse: &'a (dyn Fn(usize) -> bool + Sync),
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
impl<K: CacheKey, V: CacheValue> Shelf<K, V> for SharedValues<V>
where
    MessagePack: Codec<K>,
{
    async fn claim(
        &self,
        wants: Vec<Option<Want<'_, K>>>,
        excuse: &(dyn Fn(usize) -> bool + Sync),
    ) -> Vec<Claim<V>> {
        let began = Instant::now();
        let mut visit = Visit {
            shelf: self,
            excuse,
            began,
            claims: wants.iter().map(|_| (Claim::Load(None), began)).collect(),
        };
        let mut open: Vec<_> = (wants.into_iter().enumerate())
            .filter_map(|(index, want)| self.open(index, want?))
            .collect();
        open.sort_unstable_by(|one, other| {
            (other.partition, &other.question.key).cmp(&(one.partition, &one.question.key))
        });
        while let Some(partition) = open.last().map(|last| last.partition) {
            let first = open.partition_point(|one| one.partition != partition);
            let batch = open.split_off(first.max(open.len().saturating_sub(BATCH)));
            if visit
                .settle(&self.link.partitions[partition], batch)
                .await
                .is_none()
            {
                open.truncate(first);
            }
        }
        visit.into_claims()
    }

    fn longest_wait(&self) -> Span {
        self.link.common.options.longest_wait().into()
    }
}

impl<V> SharedValues<V> {
    fn open<'a, K: Eq>(&self, index: usize, want: Want<'a, K>) -> Option<Open<'a, K>>
    where
        MessagePack: Codec<K>,
    {
        let key = self.link.encode(want.key)?;
        Some(Open {
            index,
            partition: key.partition(self.link.partitions.len()),
            question: Question {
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

impl<V: CacheValue> Visit<'_, V> {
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
                    Answer::Hit { value, age, left } => {
                        match self.decode(partition, &value, age, left) {
                            Some(found) => found,
                            None => {
                                (open.question.max_age, open.question.leased_since) =
                                    (Duration::ZERO, None);
                                batch.push(open);
                                continue;
                            }
                        }
                    }
                    Answer::Lease => self.hold(partition, open, token, position),
                    Answer::Wait(_) if (self.excuse)(index) => Claim::Excused,
                    Answer::Wait(_) if patience == Patience::Spent => continue,
                    Answer::Wait(granted) => {
                        if !std::mem::replace(&mut open.has_waited, true) {
                            partition.counters().lease_waits.add(1);
                        }
                        open.question.leased_since.get_or_insert(granted);
                        must_wait = true;
                        batch.push(open);
                        continue;
                    }
                    Answer::Later => {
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
        let Ok(Ok(value)) = contain(|| self.shelf.codec.decode(bytes)) else {
            partition.counters().undecodable.add(1);
            return None;
        };
        partition.counters().shared_hits.add(1);
        let past = Past {
            age: age.into(),
            idle: Span(0),
            remaining: Some(left.into()),
            is_marked_stale: false,
        };
        Some(Claim::Found(value, past))
    }

    fn hold<K>(
        &self,
        partition: &Arc<Partition>,
        open: Open<'_, K>,
        token: Token,
        granted: Position,
    ) -> Claim<V> {
        partition.counters().shared_misses.add(1);
        let limit = Duration::from(open.want.load_timeout)
            .saturating_add(partition.options().max_lease_wait);
        let codec = self.shelf.codec.clone();
        let lease = Held::new(
            partition.clone(),
            codec,
            open.question,
            (token, granted),
            limit,
        );
        Claim::Load(Some(Box::new(lease)))
    }

    /// The claims as they stand now: values have aged since they were asked for.
    fn into_claims(self) -> Vec<Claim<V>> {
        let (now, counters) = (Instant::now(), &self.shelf.link.common.counters);
        let up_to_date = |(mut claim, asked): (Claim<V>, Instant)| {
            if let Claim::Found(_, past) = &mut claim {
                *past = past.after(now.duration_since(asked).into());
                if past.remaining == Some(Span(0)) {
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
) -> Option<(Position, Vec<Answer>)> {
    let line = partition.line().await?;
    let own = (partition.outbox.lock()).last_of(batch.iter().flat_map(Open::invalidations));
    if let Some(number) = own {
        partition
            .briefly(partition.acknowledges(number))
            .await
            .then_some(())?;
    }
    let questions = Vec::from_iter(batch.iter().map(|open| &open.question));
    let lease_of = |question: &&Question| -> (WireKey, Token) { (question.key.clone(), token) };
    let mut unanswered = Unanswered(partition, questions.iter().map(lease_of).collect());
    let get = partition
        .scripts
        .get(&line.connection, &questions, token, patience);
    let reply = partition.call(&line, get).await?;
    unanswered.1.clear();
    Some(reply)
}
