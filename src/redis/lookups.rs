//! Sends one partition's lookups, within the node's limit on those in flight.
//!
//! Misses queue, and leave together as soon as there is room. So a burst travels in batches, and a lone
//! miss waits for no timer.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{Either, pending, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{SemaphorePermit, mpsc, oneshot};

use super::calls::{Allowance, Calls};
use super::get::{GetReply, GetRequest, Leasing, MAX_KEYS, MAX_REPLY_BYTES, SharedValue, Tokens};
use super::held_leases::{Grant, HeldLeases};
use super::scripts::Scripts;
use crate::sync::{AtomicU64, Ordering};

/// What Redis said of one key.
pub(super) struct Answer {
    pub(super) reply: GetReply<Grant>,
    /// An expired value, if that was asked for.
    pub(super) stale: Option<SharedValue>,
    /// A value's times count from no later than this.
    pub(super) asked: Instant,
}

struct Queued {
    request: GetRequest,
    answer: oneshot::Sender<Answer>,
    since: Instant,
}

/// The misses that wait for room.
pub(super) struct Queue {
    arrivals: mpsc::UnboundedReceiver<Queued>,
    waiting: VecDeque<Queued>,
}

impl Queue {
    /// Once the oldest has waited for `patience`, the newest go first. Otherwise an overload would spend
    /// the server on callers who are about to give up.
    fn take(&mut self, most: usize, patience: Duration) -> Vec<Queued> {
        let (arrivals, waiting) = (&mut self.arrivals, &mut self.waiting);
        waiting.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
        while waiting
            .front()
            .is_some_and(|oldest| oldest.answer.is_closed())
        {
            waiting.pop_front();
        }
        let is_late = waiting
            .front()
            .is_some_and(|oldest| oldest.since.elapsed() >= patience);
        let next = || {
            if is_late {
                waiting.pop_back()
            } else {
                waiting.pop_front()
            }
        };
        let batch = std::iter::from_fn(next)
            .filter(|queued| !queued.answer.is_closed())
            .take(most)
            .collect();
        if waiting.is_empty() {
            waiting.shrink_to(MAX_KEYS);
        }
        batch
    }
}

pub(super) struct Lookups {
    pub(super) calls: Calls,
    scripts: Arc<Scripts>,
    leases: Arc<HeldLeases>,
    queue: mpsc::UnboundedSender<Queued>,
    /// How many keys the last values' size suggests will fit in one reply.
    batch: AtomicU64,
}

impl Lookups {
    pub(super) fn new(
        calls: Calls,
        scripts: Arc<Scripts>,
        leases: Arc<HeldLeases>,
    ) -> (Self, Queue) {
        let (queue, arrivals) = mpsc::unbounded_channel();
        let batch = AtomicU64::new(MAX_KEYS as u64);
        (
            Self {
                calls,
                scripts,
                leases,
                queue,
                batch,
            },
            Queue {
                arrivals,
                waiting: VecDeque::new(),
            },
        )
    }

    pub(super) fn batch_size(&self) -> usize {
        self.batch.load(Ordering::Relaxed) as usize
    }

    /// Looks up one key, and takes its lease if that is free.
    pub(super) async fn one(&self, request: &GetRequest, allowance: Allowance) -> Option<Answer> {
        let asking = async {
            let (answer, answered) = oneshot::channel();
            self.queue
                .send(Queued {
                    request: request.clone(),
                    answer,
                    since: Instant::now(),
                })
                .ok()?;
            answered.await.ok()
        };
        self.calls.wait(allowance, asking).await?
    }

    /// Looks up the keys of one caller in one call.
    pub(super) async fn many(
        self: &Arc<Self>,
        requests: Vec<GetRequest>,
        leasing: Leasing,
        allowance: Allowance,
    ) -> Option<Vec<Answer>> {
        let lookups = self.clone();
        let asking = async move {
            let room = lookups.calls.node().lookups.acquire().await.ok()?;
            lookups
                .send(&Vec::from_iter(&requests), leasing, room)
                .await
        };
        self.calls.wait_in_task(allowance, asking).await?
    }

    /// Sends the queue in batches, for as long as this is polled.
    pub(super) async fn serve(&self, mut queue: Queue) -> Infallible {
        let mut sent = FuturesUnordered::new();
        loop {
            let mut next = pin!(self.next_batch(&mut queue));
            let batch = loop {
                if sent.is_empty() {
                    break next.await;
                }
                if let Either::Left((batch, _)) = select(&mut next, sent.next()).await {
                    break batch;
                }
            };
            match batch {
                Some((batch, room)) => sent.push(self.send_queued(batch, room)),
                None => return pending().await,
            }
        }
    }

    async fn next_batch(&self, queue: &mut Queue) -> Option<(Vec<Queued>, SemaphorePermit<'_>)> {
        if queue.waiting.is_empty() {
            queue.waiting.push_back(queue.arrivals.recv().await?);
        }
        let room = self.calls.node().lookups.acquire().await.ok()?;
        Some((queue.take(self.batch_size(), self.calls.patience()), room))
    }

    async fn send_queued(&self, batch: Vec<Queued>, room: SemaphorePermit<'_>) {
        if batch.is_empty() {
            return;
        }
        let requests = Vec::from_iter(batch.iter().map(|queued| &queued.request));
        let answers = self.send(&requests, Leasing::Always, room).await;
        for (queued, answer) in batch.into_iter().zip(answers.unwrap_or_default()) {
            drop(queued.answer.send(answer));
        }
    }

    async fn send(
        &self,
        requests: &[&GetRequest],
        leasing: Leasing,
        _room: SemaphorePermit<'_>,
    ) -> Option<Vec<Answer>> {
        let (tokens, asked) = (Tokens::new(), Instant::now());
        let mut unanswered = Unanswered {
            leases: &self.leases,
            requests,
            tokens,
        };
        let reply = self
            .scripts
            .get(&self.calls.node().calls, requests, tokens, leasing)
            .await;
        let (granted, replies) = self.calls.judge(reply)?;
        unanswered.requests = &[];
        self.fit_batch_to(replies.iter().filter_map(|(reply, _)| reply.value()));
        let answer =
            |(index, ((reply, stale), request)): (usize, ((GetReply<()>, _), &&GetRequest))| {
                let grant = |()| {
                    self.leases
                        .granted((request.key.clone(), tokens.of(index)), granted)
                };
                Answer {
                    reply: reply.map_lease(grant),
                    stale,
                    asked,
                }
            };
        Some(
            replies
                .into_iter()
                .zip(requests)
                .enumerate()
                .map(answer)
                .collect(),
        )
    }

    /// Keys past a full reply would only be sent again.
    fn fit_batch_to<'a>(&self, values: impl Iterator<Item = &'a SharedValue>) {
        let (count, bytes) = values.fold((0, 0), |(count, bytes), value| {
            (count + 1, bytes + value.bytes.len())
        });
        let fits = (MAX_REPLY_BYTES * count)
            .checked_div(bytes)
            .unwrap_or(2 * self.batch_size());
        self.batch
            .store(fits.clamp(1, MAX_KEYS) as u64, Ordering::Relaxed);
    }
}

/// A lookup that may have won leases, though its answer never came.
struct Unanswered<'a> {
    leases: &'a HeldLeases,
    requests: &'a [&'a GetRequest],
    tokens: Tokens,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if !self.requests.is_empty() {
            let requests = self.requests.iter().enumerate();
            self.leases.give_back(
                requests.map(|(index, request)| (request.key.clone(), self.tokens.of(index))),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::names::WireKey;
    use super::*;

    fn request_for(key: u8) -> GetRequest {
        GetRequest {
            key: WireKey([key].into()),
            tag_fields: String::new(),
            max_age: Duration::MAX,
            leased_since: None,
            stale_window: Duration::ZERO,
        }
    }

    #[test]
    fn the_oldest_go_first_until_they_are_late_and_those_who_left_never_go() {
        for (patience, expected) in [(Duration::MAX, [1, 2]), (Duration::ZERO, [4, 2])] {
            let (sender, arrivals) = mpsc::unbounded_channel();
            let mut callers = Vec::new();
            for key in 0..5 {
                let (answer, answered) = oneshot::channel();
                let (request, since) = (request_for(key), Instant::now());
                assert!(
                    sender
                        .send(Queued {
                            request,
                            answer,
                            since
                        })
                        .is_ok()
                );
                callers.extend((key % 3 != 0).then_some(answered));
            }
            let batch = Queue {
                arrivals,
                waiting: VecDeque::new(),
            }
            .take(2, patience);
            let keys = Vec::from_iter(batch.into_iter().map(|queued| queued.request.key));
            assert!(keys == expected.map(|key| request_for(key).key));
        }
    }
}
