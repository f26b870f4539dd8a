-- ARGV: the schema; renew, release or void; a lease's length; then a token for each entry.
local schema, action = ARGV[3], ARGV[4]
for index = 3, #KEYS do
  local entry, field = KEYS[index], 'l' .. schema
  local token, its_epoch, its_seq, granted = read_lease(redis.call('HGET', entry, field))
  if token == ARGV[index + 3] then
    if action == 'renew' then
      write_lease(entry, field, token, its_epoch, its_seq, granted, tonumber(ARGV[5]))
    elseif action == 'void' then
      redis.call('HDEL', entry, field, 'v' .. schema, 's' .. schema)
    else
      redis.call('HDEL', entry, field)
    end
  end
end
return 0
