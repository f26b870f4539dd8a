-- ARGV: the epoch and seq that the reader has reached.
-- A reader that is ahead proves that writes were lost, even where INFO is forbidden.
if ARGV[3] == epoch and tonumber(ARGV[4]) > seq then
  begin_epoch()
end
return { epoch, seq, now, replid and 1 or 0 }
