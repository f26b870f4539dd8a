//! Makes the parts through which a cache uses a tier.

use std::sync::Arc;

use super::codec::{Codec, MessagePack};
use super::link::Link;
use super::options::Options;
use super::tier::Tier;
use super::values::RedisValues;
use crate::coherence::Coherence;
use crate::config::{Config, ConfigError};
use crate::load::TierParts;
use crate::load::remote::store::SharedValues;
use crate::types::{CacheKey, CacheValue};

/// With a codec, the cache shares values too.
pub(crate) fn join<K: CacheKey, V: CacheValue>(
    config: &Config,
    tier: &Tier,
    codec: Option<Arc<dyn Codec<V>>>,
) -> Result<TierParts<K, V>, ConfigError>
where
    MessagePack: Codec<K>,
{
    let options = Options::new(config, &tier.secrets, &tier.pools)?;
    let (grace, salt) = (
        options.grace.into(),
        config.seed.unwrap_or_else(|| fastrand::u64(..)),
    );
    let link = Arc::new(Link::new(config.name.clone().unwrap_or_default(), options));
    Ok(TierParts {
        coherence: Coherence::new(Some(link.clone()), grace, salt),
        values: SharedValues(codec.map(|codec| {
            Arc::new(RedisValues {
                link: link.clone(),
                codec,
            }) as _
        })),
        tasks: Some(Box::new(move |cache| link.tasks(Arc::new(cache)))),
    })
}
