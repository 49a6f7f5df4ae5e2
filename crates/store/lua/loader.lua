-- The start of the bundle. Each module follows as an entry of `sources`, and runs when it is first required. That is
-- during a call, since Redis offers a library next to nothing while it loads.
local sources = {}
local modules = {}

local function require(name)
  local module = modules[name]
  if not module then
    module = sources[name]()
    modules[name] = module
  end
  return module
end
