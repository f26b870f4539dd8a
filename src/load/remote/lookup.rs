//! A load's two calls of the store of shared values: before the origin, and after it.

use futures_util::future::join_all;

use super::store::{Claim, Claimant, Filled, Kept, Lease, StaleValue, Want};
use crate::coherence::Validity;
use crate::error::OldValue;
use crate::load::call::{Loaded, Rows};
use crate::load::context::LoadContext;
use crate::load::guard::{Lead, Load, Stop};
use crate::load::hand_over::fence_unless;
use crate::panics::{contain, discard, quietly};
use crate::store::{EntryTxn, Flight, NewEntry};
use crate::types::{CacheKey, CacheValue, Deadlines, LoadCause, Nanos};

/// Values written back together: enough to share a round trip, and few enough to be quick.
const WRITES_AT_ONCE: usize = 100;

/// One for each flight that the load still leads, or none at all.
pub(in crate::load) struct Leases<V>(Vec<Option<Box<dyn Lease<V>>>>);

/// Ends the flights whose values the store has, and leaves those that need the origin.
pub(in crate::load) async fn look_up<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
) -> Leases<V> {
    let mut leases = Vec::new();
    let Some(store) = load.cx().shared_values().0.as_ref() else {
        return Leases(leases);
    };
    let (cx, leads) = (&**load.cx(), load.leads());
    let wants = leads
        .iter()
        .map(|lead| contain(|| want(cx, lead)).ok().flatten());
    let mut claims = store.claim(wants.collect(), &*load).await.into_iter();
    load.complete_some(|| match claims.next().unwrap_or(Claim::Load(None)) {
        Claim::Found(value, age) => Some(Ok(Rows::One(Loaded::Shared(value, age.into())))),
        Claim::Withdrawn => Some(Err(Stop::Withdrawn)),
        Claim::Load(lease) => {
            leases.push(lease);
            None
        }
    });
    Leases(leases)
}

impl<K: CacheKey, V: CacheValue> Claimant<V> for Load<'_, K, V> {
    /// A caller must not wait for another instance's mere refresh.
    fn withdraw(&self, index: usize) -> bool {
        let lead = self.leads().get(index).filter(|_| self.is_wanted());
        lead.is_some_and(|lead| fence_unless(self.cx(), lead.flight, Flight::is_wanted))
    }

    /// Stores it as an expired entry, which then answers wherever one of this instance's own would.
    fn keep_stale(&self, index: usize, stale: StaleValue<V>) {
        let Some((id, key)) =
            (self.leads().get(index)).and_then(|lead| Some((lead.flight, lead.key.as_deref()?)))
        else {
            return discard(stale.value);
        };
        quietly(|| {
            let own_key = key.clone();
            let store = |txn: &mut EntryTxn<K, V>, value, mut entry: NewEntry| {
                let flight = txn.flights().get(id).filter(|flight| !flight.is_fenced());
                let Some(began) = flight.map(Flight::began) else {
                    return txn.discard((own_key, value));
                };
                entry.meta.deadlines = Deadlines::expired(entry.now, stale.age, stale.expired_for);
                entry.validity = Validity::since(began);
                txn.put_if_vacant(id.hash, own_key, value, entry);
            };
            drop(
                self.cx()
                    .core()
                    .write_value((id.hash, key), stale.value, store, |()| ()),
            );
        });
    }
}

/// What a flight asks of the store: nothing, if it is fenced.
fn want<'a, K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    lead: &'a Lead<K>,
) -> Option<Want<'a, K>> {
    let (core, key, hash) = (cx.core(), lead.key.as_deref()?, lead.flight.hash);
    core.store().read(hash, |stripe| {
        let flight = (stripe.flights().get(lead.flight)).filter(|flight| !flight.is_fenced())?;
        let entry = stripe.table().get(hash, key);
        let stale_window = entry
            .as_ref()
            .map_or(core.store().lifetimes().stale_window(), |_| Nanos(0));
        let renewed = entry.filter(|entry| core.serves(entry, core.now()));
        let refresh_age = match renewed.map(|entry| entry.meta().deadlines) {
            _ if lead.cause == LoadCause::Reload => Nanos(0),
            Some(deadlines) => deadlines.refresh.since(deadlines.written),
            None => Nanos::FOREVER,
        };
        Some(Want {
            key,
            tags: flight.tags().clone(),
            max_age: refresh_age.min(core.store().lifetimes().durations().lifetime),
            stale_window,
            load_timeout: cx.options().timeout(),
        })
    })
}

impl<V: CacheValue> Leases<V> {
    /// Gives the store the load's results, for as long as that is worth waiting for.
    pub(in crate::load) async fn write_back<K: CacheKey>(
        self,
        load: &Load<'_, K, V>,
        result: &Result<Rows<K, V>, Stop>,
    ) {
        if self.0.is_empty() {
            return;
        }
        let cx = &**load.cx();
        let enough = cx.core().clock().now() + cx.shared_values().longest_wait();
        let mut leased = (load.leads().iter().zip(self.0))
            .filter_map(|(lead, lease)| Some((lead, lease?)))
            .collect::<Vec<_>>();
        while !leased.is_empty() && cx.core().clock().now() < enough {
            let some = leased.split_off(leased.len().saturating_sub(WRITES_AT_ONCE));

            let writes = Vec::from_iter(
                some.into_iter()
                    .map(|(lead, lease)| write_one(cx, lead, lease, result)),
            );
            join_all(writes).await;
        }
    }
}

async fn write_one<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    lead: &Lead<K>,
    lease: Box<dyn Lease<V>>,
    result: &Result<Rows<K, V>, Stop>,
) {
    let (core, id, Some(key)) = (cx.core(), lead.flight, lead.key.as_deref()) else {
        return;
    };
    let value = match result {
        Ok(Rows::One(Loaded::New(value) | Loaded::Same(value) | Loaded::Shared(value, _))) => {
            Some(value)
        }
        Ok(Rows::Many(rows)) => contain(|| rows.get(key)).ok().flatten(),
        Ok(Rows::One(Loaded::Uncached(_))) => None,
        Err(Stop::Failed(failure)) if failure.old_value == OldValue::Remove => None,
        Err(_) => return,
    };
    let Some(value) = value else {
        return lease.void().await;
    };
    let Ok(lifetime) = contain(|| {
        core.rules()
            .lifetime_of(core.store().lifetimes(), key, value)
    }) else {
        return;
    };
    let is_open = || {
        let is_open = core.store().read(id.hash, |stripe| {
            let is_written = contain(|| {
                stripe
                    .writes()
                    .last(id.hash, |other| other == key)
                    .is_some()
            });
            Some(!is_written.ok()? && !stripe.flights().get(id)?.is_fenced())
        });
        is_open == Some(true)
    };
    let kept = Kept {
        lifetime,
        stale_window: core.store().lifetimes().stale_window(),
    };
    if lease.fill(value, kept, &is_open).await == Filled::Outdated {
        core.store().edit(id.hash, |txn| txn.fence_flight(id));
    }
}
