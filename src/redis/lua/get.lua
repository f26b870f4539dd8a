-- ARGV: the schema; the start of each token; a lease's length; which leases to take (0 all, 1 none if
-- any key must be waited for, 2 none); the most bytes; then each entry's terms, or nothing if they are
-- the last one's. Terms are the greatest age that will do, a birth from which any age will do (or 0),
-- how long ago a stale value may have expired, and the fields of the key's tags.
--
-- The reply has the values, and one text that says for each entry: `hit BORN ENDS`, `lease`, `free` or
-- `wait GRANTED`. The last three may follow `stale BORN ENDS`. It stops early if it is full.
local value_field, stamp_field, lease_field = 'v' .. ARGV[3], 's' .. ARGV[3], 'l' .. ARGV[3]
local leasing, room = ARGV[6], tonumber(ARGV[7])
local words, values, free, must_wait = {}, {}, {}, false
local max_age, floor, window, tags

for index = 1, #KEYS - 2 do
  if room <= 0 then
    must_wait = true
    break
  end
  if ARGV[index + 7] ~= '' then
    max_age, floor, window, tags = string.match(ARGV[index + 7], '^(%d+) (%d+) (%d+) (.*)$')
    max_age, floor, window = tonumber(max_age), tonumber(floor), tonumber(window)
  end
  local entry = redis.call('HMGET', KEYS[index + 2], value_field, stamp_field, lease_field)
  local its_epoch, its_seq, born, ends = read_stamp(entry[2])
  local kind
  if entry[1] and born and is_current(its_epoch, its_seq, tags) then
    local born_at, ends_at = tonumber(born), tonumber(ends)
    if now >= ends_at then
      kind = now < ends_at + window and 'stale'
    elseif math.max(now - born_at, 0) < max_age or (floor > 0 and born_at >= floor) then
      kind = 'hit'
    end
  end
  if kind then
    local last = #words
    words[last + 1], words[last + 2], words[last + 3] = kind, born, ends
    values[#values + 1], room = entry[1], room - #entry[1]
  end
  if kind ~= 'hit' then
    local token, lease_epoch, lease_seq, granted, lease_ends = read_lease(entry[3])
    if token and now < tonumber(lease_ends) and is_current(lease_epoch, lease_seq, tags) then
      words[#words + 1], must_wait = 'wait ' .. granted, true
    else
      words[#words + 1] = 'free'
      free[#free + 1] = { index, #words }
    end
  end
end

if leasing == '0' or (leasing == '1' and not must_wait) then
  for _, place in ipairs(free) do
    local token = string.format('%s%03d', ARGV[4], place[1] - 1)
    write_lease(KEYS[place[1] + 2], lease_field, token, epoch, whole(seq), whole(now), tonumber(ARGV[5]))
    words[place[2]] = 'lease'
  end
end
return { epoch, seq, now, table.concat(words, ' '), values }
