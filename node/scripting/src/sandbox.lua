-- Builds the only globals that a script sees. Scripts share an interpreter, so none may leave anything behind in them.
local native = ...
local dispatch
local sealed = {}

local function refuse_change()
  error("Attempt to modify a readonly table", 2)
end

local function seal(contents)
  local proxy = setmetatable({}, { __index = contents, __newindex = refuse_change, __metatable = false })
  sealed[proxy] = true
  return proxy
end

-- For the functions that ignore metatables.
local function unless_sealed(change)
  return function(target, ...)
    if sealed[target] then refuse_change() end
    return change(target, ...)
  end
end

local function note_line(failure)
  native.note_line()
  return failure
end

-- A script may catch its own errors, but not the end of its time or its memory.
local function caught(succeeded, ...)
  if succeeded then return true, ... end
  local failure = native.catch((...))
  if type(failure) == "table" and type(failure.err) == "string" then failure = failure.err end
  return false, failure
end

-- The handler runs after the stack has unwound. Called from within the timer's hook, nothing could stop it.
local function handled(handler, succeeded, ...)
  if succeeded then return true, ... end
  return false, (handler(...))
end

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REDIS_VERSION = "7.2.0", REDIS_VERSION_NUM = 0x070200,
  log = native.log, setresp = native.setresp, sha1hex = native.sha1hex,
}

function redis.pcall(...) return dispatch(...) end

function redis.call(...)
  local reply = dispatch(...)
  if type(reply) == "table" and reply.err then error(reply) end
  return reply
end

function redis.status_reply(text) return { ok = text } end

function redis.error_reply(text)
  text = text:gsub("^%-", "")
  return { err = text:find(" ", 1, true) and text or "ERR " .. text }
end

-- Effects are all that is ever replicated.
function redis.replicate_commands() return true end

local repeated = string.rep
function string.rep(text, count) return repeated(text, text == "" and 0 or count) end

for _, name in ipairs({ "find", "match", "gmatch", "gsub" }) do
  local search = string[name]
  string[name] = function(...)
    native.rehearse(name, ...)
    return search(...)
  end
end

-- Each comparison goes through Lua, where the timer's hook can stop a long sort.
local sort = table.sort
function table.sort(list, before)
  sort(list, function(left, right)
    if before == nil then return left < right end
    return before(left, right)
  end)
end

string.dump, string.gfind = nil, nil
getmetatable("").__metatable = false
table.insert = unless_sealed(table.insert)

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, getmetatable = getmetatable, ipairs = ipairs, next = next,
  pairs = pairs, rawequal = rawequal, rawget = rawget, rawset = unless_sealed(rawset), select = select,
  setmetatable = setmetatable, tonumber = tonumber, tostring = tostring, type = type, unpack = unpack,
  pcall = function(...) return caught(pcall(...)) end,
  xpcall = function(body, handler) return handled(handler, caught(pcall(body))) end,
  bit = seal(native.bit), cjson = seal(native.cjson), math = seal(math), redis = seal(redis),
  string = seal(string), table = seal(table),
}
globals.server = globals.redis
setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})
globals._G = seal(globals)

local function run(script, call, keys, arguments)
  dispatch, globals.KEYS, globals.ARGV = call, keys, arguments
  local succeeded, result = xpcall(script, note_line)
  dispatch, globals.KEYS, globals.ARGV = nil, nil, nil
  if succeeded then return true, result end
  result = native.catch(result)
  if type(result) == "table" then
    return false, type(result.err) == "string" and result.err or "ERR unknown error"
  end
  return false, "ERR " .. tostring(result)
end

return globals._G, run
