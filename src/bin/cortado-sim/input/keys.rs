//! Numbers keys by first appearance, so that a replay handles four bytes instead of text.
//!
//! A short key is packed into a word, which saves an allocation and a cache miss per lookup.

use foldhash::HashMap;

use super::error::Fault;
use super::request::KeyId;

#[derive(Default)]
pub(super) struct Keys {
    short: HashMap<u64, KeyId>,
    long: HashMap<Box<[u8]>, KeyId>,
}

impl Keys {
    #[inline]
    pub fn id(&mut self, key: &[u8]) -> Result<KeyId, Fault> {
        // The leading 1 marks the length, so that different keys make different words.
        let word = (key.len() < size_of::<u64>()).then(|| {
            key.iter()
                .fold(1, |word, &byte| word << 8 | u64::from(byte))
        });
        let known = match word {
            Some(word) => self.short.get(&word),
            None => self.long.get(key),
        };
        if let Some(&id) = known {
            return Ok(id);
        }
        let id = u32::try_from(self.short.len() + self.long.len())
            .map(KeyId)
            .map_err(|_| Fault::new("there are over 4 billion distinct keys; replay a part"))?;
        match word {
            Some(word) => self.short.insert(word, id),
            None => self.long.insert(key.into(), id),
        };
        Ok(id)
    }
}
