-- ARGV: the sender; how many records to keep; then a kind, a subject and a tag's field for each
-- message. KEYS has an entry for each message about a key.
local function append(kind, subject)
  return redis.pcall('XADD', log, 'MAXLEN', '~', ARGV[4], whole(seq + 1) .. '-0',
    'kind', kind, 'subject', subject, 'from', ARGV[3], 'epoch', epoch, 'at', whole(now))
end

local next_entry = 3
for at = 5, #ARGV, 3 do
  local kind, subject = ARGV[at], ARGV[at + 1]
  local id = append(kind, subject)
  if type(id) == 'table' and string.find(id.err, 'equal or smaller') then
    -- The log is ahead of meta, so one of them is not what it was.
    begin_epoch()
    id = append(kind, subject)
  end
  if type(id) == 'table' then
    return id
  end
  seq = seq + 1
  if kind == 'all' then
    redis.call('HSET', meta, 'cleared', whole(seq))
  elseif kind == 'tag' then
    redis.call('HSET', meta, ARGV[at + 2], whole(seq))
  else
    redis.call('UNLINK', KEYS[next_entry])
    next_entry = next_entry + 1
  end
end
redis.call('HSET', meta, 'seq', whole(seq))
return seq
