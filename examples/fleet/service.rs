//! What each instance runs: a cache of prices. Only its builder knows about Redis.

use std::time::Duration;

use anyhow::{Result, bail};
use cortado::{
    AsyncCache, Op,
    redis::{Tier, TierState},
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::origin::{Cents, OriginClient, ProductId};

/// Far above the default. A call that timed out on a busy machine would add to the loads we count.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for a distant server, and short enough to sit through.
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
const JOIN_CHECK_EVERY: Duration = Duration::from_millis(10);

/// What Redis does for the cache.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    Alone,
    Invalidation,
    SharedValues,
}

/// The same for every instance of a fleet.
#[derive(Clone, Serialize, Deserialize)]
pub struct Settings {
    pub mode: Mode,
    pub origin_url: String,
    pub redis_url: String,
    pub namespace: String,
}

pub struct Service {
    prices: AsyncCache<ProductId, Cents>,
    origin: OriginClient,
}

impl Service {
    pub fn new(settings: &Settings) -> Result<Self> {
        let tier = Tier::builder(&settings.redis_url)
            .namespace(&settings.namespace)
            .call_timeout(CALL_TIMEOUT)
            .build()?;
        let prices = AsyncCache::<ProductId, Cents>::builder()
            .name("prices")
            .max_capacity(10_000)
            .expire_after_write(Duration::from_secs(300));
        let prices = match settings.mode {
            Mode::Alone => prices,
            Mode::Invalidation => prices.redis(tier),
            Mode::SharedValues => prices.redis_shared(tier),
        };
        Ok(Self {
            prices: prices.build()?,
            origin: OriginClient::new(&settings.origin_url)?,
        })
    }

    pub async fn price(&self, id: ProductId) -> Result<Cents> {
        let price = self.prices.get_with(id, |id| {
            let origin = self.origin.clone();
            async move { Ok(origin.price(id).await?) }
        });
        Ok(price.await?)
    }

    pub async fn set_price(&self, id: ProductId, cents: Cents) -> Result<()> {
        let write = self.prices.write_with(id, |id| {
            let origin = self.origin.clone();
            async move {
                origin.set_price(id, cents).await?;
                Ok(Op::Put(cents))
            }
        });
        write.await?;
        Ok(())
    }

    /// Waits until Redis answers. A real service need not: its cache works meanwhile.
    pub async fn joined(&self) -> Result<()> {
        let deadline = Instant::now() + JOIN_TIMEOUT;
        while let Some(tier) = self.prices.stats().tier
            && tier.state != TierState::Up
        {
            match tier.fault {
                _ if Instant::now() < deadline => sleep(JOIN_CHECK_EVERY).await,
                Some(fault) => bail!("cannot use Redis: {fault:?}"),
                None => bail!("cannot use Redis: no answer in {JOIN_TIMEOUT:?}"),
            }
        }
        Ok(())
    }
}
