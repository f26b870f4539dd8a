-- ARGV: the schema; the lease's token; the tags' fields; the lifetime; the value.
local entry, schema = KEYS[3], ARGV[3]
local token, its_epoch, its_seq, granted = read_lease(redis.call('HGET', entry, 'l' .. schema))
if token ~= ARGV[4] then
  return 0
end
redis.call('HDEL', entry, 'l' .. schema)
if not is_current(its_epoch, its_seq, ARGV[5]) then
  return 0
end
local ends = tonumber(granted) + tonumber(ARGV[6])
if ends > now then
  local stamp = table.concat({ its_epoch, its_seq, granted, whole(ends) }, ' ')
  redis.call('HSET', entry, 'v' .. schema, ARGV[7], 's' .. schema, stamp)
  keep_for(entry, ends - now)
else
  redis.call('HDEL', entry, 'v' .. schema, 's' .. schema)
end
return 1
