#!lua flags=allow-oom
-- Runs one ordinary command behind the marker check, for the small, bounded records beside the log.
--
-- ARGV[2..]  the command, its key without the partition's prefix, and its arguments
-- Result: the command's
--@include partition

return reply(call(ARGV[2], P .. ARGV[3], unpack(ARGV, 4)))
