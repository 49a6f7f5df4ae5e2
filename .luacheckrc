-- Scripts are assembled from includes, so a file may use the top-level names of those that it includes.
std = 'lua51'
max_line_length = 120
read_globals = { 'redis', 'struct', 'cjson', 'KEYS', 'ARGV' }

local ROOT = 'crates/store/lua/'

local function read(path)
  local file = assert(io.open(path))
  local text = '\n' .. file:read('*a')
  file:close()
  return text
end

local function defined_in(text, names)
  for name in text:gmatch('\nlocal function ([%w_]+)') do names[#names + 1] = name end
  for list in text:gmatch('\nlocal ([%w_, ]+) =') do
    for name in list:gmatch('[%w_]+') do names[#names + 1] = name end
  end
  return names
end

local function inherited(text, names)
  for record in text:gmatch('\n%-%-@record (%w+)') do
    names[#names + 1], names[#names + 2] = 'decode_' .. record, 'encode_' .. record
  end
  for part in text:gmatch('\n%-%-@include (%w+)') do
    local included = read(ROOT .. 'lib/' .. part .. '.lua')
    inherited(included, defined_in(included, names))
  end
  return names
end

for path in io.popen('find ' .. ROOT .. ' -name "*.lua"'):lines() do
  local text, for_others = read(path), {}
  if path:find('/lib/') then
    for i, name in ipairs(defined_in(text, {})) do for_others[i] = '2[134]1/^' .. name .. '$' end
  end
  files[path] = { globals = inherited(text, {}), ignore = for_others }
end
