std = 'lua51'
max_line_length = 120
read_globals = { 'redis', 'struct', 'cjson', 'bit' }

-- The rest of the bundle uses what the loader defines.
files['crates/store/lua/loader.lua'] = { ignore = { '211/require' } }
