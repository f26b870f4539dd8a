-- Begins every script. KEYS: meta, log, then entries. ARGV: a random epoch, in case one must
-- begin; the number of partitions; then the script's own. Times are microseconds on this server.
local FORMAT = '1'
local meta, log = KEYS[1], KEYS[2]

-- One field of INFO, or nothing where that is forbidden.
local function info_field(section, pattern)
  local info = redis.pcall('INFO', section)
  return type(info) == 'string' and string.match(info, pattern)
end

local clock = redis.pcall('TIME')
local now = clock[1] and clock[1] * 1000000 + clock[2] or tonumber(info_field('server', 'server_time_usec:(%d+)') or '')
if not now then
  return redis.error_reply('NOPERM scripts cannot read the clock: let this user run TIME or INFO')
end
local replid = info_field('replication', 'master_replid:(%x+)')

local stored = redis.call('HMGET', meta, 'format', 'partitions', 'replid', 'epoch', 'seq', 'cleared', 'run')
if stored[1] and stored[1] ~= FORMAT then
  return redis.error_reply('INCOMPATIBLE the data in Redis has format ' .. stored[1] ..
    ', and this release reads format ' .. FORMAT .. ': upgrade cortado')
end
if stored[1] and stored[2] ~= ARGV[2] then
  return redis.error_reply('INCOMPATIBLE the fleet uses ' .. tostring(stored[2]) ..
    ' partitions, and this instance ' .. ARGV[2] .. ': use the same number, or a new namespace')
end
local epoch, seq, cleared = stored[4], tonumber(stored[5]), tonumber(stored[6])

local function whole(number)
  return string.format('%.0f', number)
end

local function run_id()
  return info_field('server', 'run_id:(%x+)')
end

-- Voids every entry, and shows every reader a gap.
local function begin_epoch()
  epoch, seq, cleared = ARGV[1], 0, 0
  redis.call('UNLINK', meta, log)
  redis.call('HSET', meta, 'format', FORMAT, 'partitions', ARGV[2], 'replid', replid or '',
    'epoch', epoch, 'seq', 0, 'cleared', 0, 'run', run_id() or '')
end

-- A server with another replication id has restarted or taken over, and may have lost writes. But a
-- master also takes a new id for its first replica or backup, and when the last has long gone. It is then
-- the same process, and has no earlier id, which it would if it had been a replica meanwhile.
local is_new_id = replid and replid ~= stored[3]
if not (stored[1] and epoch and seq and cleared) then
  begin_epoch()
elseif is_new_id and not (stored[7] and stored[7] == run_id() and info_field('replication', 'master_replid2:0+%s')) then
  begin_epoch()
elseif is_new_id or (replid and not stored[7]) then
  redis.call('HSET', meta, 'replid', replid, 'run', run_id() or '')
end

-- Whether nothing has cleared the cache or one of `tags` since a stamp was made.
local function is_current(its_epoch, its_seq, tags)
  if its_epoch ~= epoch or tonumber(its_seq) < cleared then
    return false
  end
  if tags == '' then
    return true
  end
  for field in string.gmatch(tags, '%S+') do
    if tonumber(its_seq) < tonumber(redis.call('HGET', meta, field) or 0) then
      return false
    end
  end
  return true
end

-- A value's epoch, seq, birth and end.
local function read_stamp(text)
  return string.match(text or '', '^(%d+) (%d+) (%d+) (%d+)$')
end

-- A lease's token, epoch, seq, time of grant and end.
local function read_lease(text)
  return string.match(text or '', '^(%d+) (%d+) (%d+) (%d+) (%d+)$')
end

-- Other schemas share the entry, so its life is only ever lengthened.
local function keep_for(entry, micros)
  local millis = math.ceil(micros / 1000)
  if redis.call('PTTL', entry) < millis then
    redis.call('PEXPIRE', entry, whole(millis))
  end
end

local function write_lease(entry, field, token, its_epoch, its_seq, granted, length)
  local parts = { token, its_epoch, its_seq, granted, whole(now + length) }
  redis.call('HSET', entry, field, table.concat(parts, ' '))
  keep_for(entry, length)
end
