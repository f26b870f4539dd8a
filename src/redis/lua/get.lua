-- ARGV: the schema; a token; a lease's length; 1 if the caller will wait; then, for each entry, the
-- greatest age that will do, a birth from which any age will do (or 0), and its tags' fields.
local HIT, LEASE, WAIT, LATER = 1, 2, 3, 4
-- A larger reply would take too long, so the rest is left for another call.
local MAX_BYTES = 2 * 1024 * 1024
local schema = ARGV[3]
local answers, must_wait, bytes = {}, false, 0

for index = 1, #KEYS - 2 do
  local at = 4 + 3 * index
  local max_age, floor, tags = tonumber(ARGV[at]), tonumber(ARGV[at + 1]), ARGV[at + 2]
  local entry = {}
  if bytes < MAX_BYTES then
    entry = redis.call('HMGET', KEYS[index + 2], 'v' .. schema, 's' .. schema, 'l' .. schema)
  end
  local its_epoch, its_seq, born, ends = string.match(entry[2] or '', '^(%d+) (%d+) (%d+) (%d+)$')
  born, ends = tonumber(born), tonumber(ends)
  local age = born and math.max(now - born, 0)
  if entry[1] and born and now < ends and (age < max_age or (floor > 0 and born >= floor))
    and is_current(its_epoch, its_seq, tags) then
    answers[index], bytes = { HIT, entry[1], age, ends - now }, bytes + #entry[1]
  else
    local token, lease_epoch, lease_seq, granted, lease_ends = read_lease(entry[3])
    if token and now < tonumber(lease_ends) and is_current(lease_epoch, lease_seq, tags) then
      answers[index], must_wait = { WAIT, tonumber(granted) }, true
    else
      answers[index] = { LATER }
    end
  end
end

-- A caller who will wait gets no lease meanwhile, or two could wait for each other.
if bytes < MAX_BYTES and not (must_wait and ARGV[6] == '1') then
  for index, answer in ipairs(answers) do
    if answer[1] == LATER then
      write_lease(KEYS[index + 2], 'l' .. schema, ARGV[4], epoch, whole(seq), whole(now), tonumber(ARGV[5]))
      answer[1] = LEASE
    end
  end
end
return { epoch, seq, answers }
