-- ARGV: the schema; the lease's token; when it was granted; the epoch and seq up to which the caller has
-- heard nothing against the value; the tags' fields; the lifetime; how much longer to keep it as a stale
-- value; the value. The reply says whether it was stored, and where the log stands.
local entry, schema = KEYS[3], ARGV[3]
local stored = redis.call('HMGET', entry, 'l' .. schema, 's' .. schema)
local token, its_epoch, its_seq, granted = read_lease(stored[1])
local is_current_value
if token == ARGV[4] then
  redis.call('HDEL', entry, 'l' .. schema)
  is_current_value = is_current(its_epoch, its_seq, ARGV[8])
elseif not token then
  -- The lease was destroyed by an invalidation, or else evicted. Only a caller who has heard the whole
  -- log can tell which.
  local _, _, born = read_stamp(stored[2])
  its_epoch, its_seq, granted = ARGV[6], ARGV[7], ARGV[5]
  is_current_value = its_epoch == epoch and tonumber(its_seq) == seq
    and not (born and tonumber(born) >= tonumber(granted))
end
if not is_current_value then
  return { 0, epoch, seq }
end
local ends = tonumber(granted) + tonumber(ARGV[9])
local kept = ends + tonumber(ARGV[10]) - now
if kept > 0 then
  local stamp = table.concat({ its_epoch, its_seq, granted, whole(ends) }, ' ')
  redis.call('HSET', entry, 'v' .. schema, ARGV[11], 's' .. schema, stamp)
  keep_for(entry, kept)
else
  redis.call('HDEL', entry, 'v' .. schema, 's' .. schema)
end
return { 1, epoch, seq }
