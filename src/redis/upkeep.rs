//! What a connected partition keeps sending: its invalidations, and news of its leases.

use std::convert::Infallible;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select, try_join_all};
use futures_util::stream::{FuturesOrdered, StreamExt};

use super::connection::Connection;
use super::fault::Fault;
use super::held_leases::LeaseId;
use super::message::Message;
use super::node::Node;
use super::outbox::Number;
use super::partition::Partition;
use super::scripts::{BATCH, LeaseAction};

/// The most batches of invalidations or leases in flight: 160,000 a second to a server 20 ms away.
const BATCHES_IN_FLIGHT: usize = 32;
/// Leases are renewed at the first heartbeat after this, and so well within their 3 s.
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

/// Sends the outbox from its start. Batches are acknowledged in order.
pub(super) async fn send(partition: &Partition, on: &Connection) -> Result<Infallible, Fault> {
    let (mut sent, mut in_flight) = (Number::default(), FuturesOrdered::new());
    loop {
        while in_flight.len() < BATCHES_IN_FLIGHT
            && let Some((last, messages)) = take_after(partition, sent)
        {
            sent = last;
            in_flight.push_back(send_batch(partition, on, last, messages));
        }
        let has_messages = pin!(partition.has_messages.notified());
        if in_flight.is_empty() {
            has_messages.await;
        } else if let Either::Left((Some(reply), _)) = select(in_flight.next(), has_messages).await
        {
            let (last, count) = reply?;
            partition.outbox.lock().acknowledge(last, Instant::now());
            partition.counters().invalidations_sent.add(count);
            partition.acknowledged.send_replace(last);
        }
    }
}

fn take_after(partition: &Partition, sent: Number) -> Option<(Number, Vec<Message>)> {
    partition.outbox.lock().take_after(sent)
}

async fn send_batch(
    partition: &Partition,
    on: &Connection,
    last: Number,
    messages: Vec<Message>,
) -> Result<(Number, usize), Fault> {
    partition
        .scripts
        .invalidate(on, partition.common.instance, &messages)
        .await?;
    Ok((last, messages.len()))
}

/// Renews the leases that are held, and gives back those that are dropped.
pub(super) async fn tend_leases(partition: &Partition, node: &Node) -> Result<Infallible, Fault> {
    let (leases, mut beats, mut renewed) =
        (&partition.leases, node.beats.subscribe(), Instant::now());
    loop {
        release_dropped(partition, &node.calls).await?;
        if renewed.elapsed() >= RENEWAL_INTERVAL {
            renewed = Instant::now();
            partition.outbox.lock().forget_old(renewed);
            tend(
                partition,
                &node.calls,
                LeaseAction::Renew,
                &leases.to_renew(),
            )
            .await?;
        }
        select(pin!(beats.changed()), pin!(leases.has_dropped.notified())).await;
    }
}

pub(super) async fn release_dropped(partition: &Partition, on: &Connection) -> Result<(), Fault> {
    tend(
        partition,
        on,
        LeaseAction::Release,
        &partition.leases.take_dropped(),
    )
    .await
}

async fn tend(
    partition: &Partition,
    on: &Connection,
    action: LeaseAction,
    leases: &[LeaseId],
) -> Result<(), Fault> {
    for some in leases.chunks(BATCH * BATCHES_IN_FLIGHT) {
        try_join_all(Vec::from_iter(
            some.chunks(BATCH)
                .map(|batch| partition.scripts.tend(on, action, batch)),
        ))
        .await?;
    }
    Ok(())
}
