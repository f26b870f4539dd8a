version: 1
name: users
max_capacity: 64MiB
unbounded: no
initial_capacity: 10_000
eviction_policy: hill_climbing
expire_after_write: 5 min
expire_after_access: 1h30m
refresh_after_write: 30s
expire_not_found_after: 1.5s
stale_if_error: 1 day
load_timeout: never
failure_backoff_min: 250ms
failure_backoff_max: 20s
batch_max_keys: 100
batch_max_wait: 2ms
max_concurrent_loads: 32
max_queued_loads: 5000
jitter: 25%
record_stats: yes
seed: 7
