//! The eviction policies that `--policies` names.

use std::fmt;

use clap::ValueEnum;
use cortado::EvictionPolicy;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    Adaptive,
    HillClimbing,
    Lru,
    Fifo,
    Lfu,
    Optimum,
}

impl Policy {
    /// The library's name for it, unless it lives in this tool.
    pub fn in_library(self) -> Option<EvictionPolicy> {
        match self {
            Self::Adaptive => Some(EvictionPolicy::Adaptive),
            Self::HillClimbing => Some(EvictionPolicy::HillClimbing),
            Self::Lru => Some(EvictionPolicy::Lru),
            Self::Fifo | Self::Lfu | Self::Optimum => None,
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}
