-- ARGV: the sender; the most bytes in the log; then a kind, a subject and a tag's field for each
-- message. KEYS has an entry for each message about a key.
--
-- The log is kept as PARTS parts of equal size. In meta, `marks` lists the seq at which each began,
-- and `room` is what is left of the last.
local PARTS = 8
-- What a record takes in memory: this, and a little more than its subject.
local RECORD_BYTES, SUBJECT_FACTOR = 52, 1.1
-- The log takes at most this share of a server's maxmemory.
local MEMORY_SHARE = 0.25

local marks, room = {}, 0
local bound = redis.call('HMGET', meta, 'marks', 'room')
for mark in string.gmatch(bound[1] or '', '%d+') do
  marks[#marks + 1], room = mark, tonumber(bound[2]) or 0
end

local function begin_part()
  local most = tonumber(ARGV[4])
  local memory = tonumber(info_field('memory', '\nmaxmemory:(%d+)') or 0)
  if memory > 0 then
    most = math.min(most, memory * MEMORY_SHARE)
  end
  marks[#marks + 1], room = whole(seq + 1), most / PARTS
  if #marks > PARTS then
    table.remove(marks, 1)
  end
  redis.call('HSET', meta, 'marks', table.concat(marks, ' '))
end

local at_time = whole(now)
local function append(kind, subject)
  if room <= 0 then
    begin_part()
  end
  room = room - RECORD_BYTES - SUBJECT_FACTOR * #subject
  return redis.pcall('XADD', log, 'MINID', '~', #marks == PARTS and marks[1] or '0', whole(seq + 1) .. '-0',
    'kind', kind, 'subject', subject, 'from', ARGV[3], 'epoch', epoch, 'at', at_time)
end

local next_entry = 3
for at = 5, #ARGV, 3 do
  local kind, subject = ARGV[at], ARGV[at + 1]
  local id = append(kind, subject)
  if type(id) == 'table' and string.find(id.err, 'equal or smaller') then
    -- The log is ahead of meta, so one of them is not what it was.
    begin_epoch()
    marks, room = {}, 0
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
redis.call('HSET', meta, 'seq', whole(seq), 'room', whole(room))
return seq
