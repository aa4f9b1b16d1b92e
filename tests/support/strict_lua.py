"""Makes every script of this process fail as it might on Redis 7.2.0 to 7.2.4, and more often.

Those releases misspell a large Lua number if it happens to be round. Here any is an error.
"""

import gc
import hashlib

from nf.store.commands import SOURCES, Script

PRELUDE = b"""
local real = redis
local function strictly(call)
  return function(...)
    for _, argument in ipairs({...}) do
      if type(argument) == 'number' and math.abs(argument) >= 1e8 then
        error('a large number must be passed as a string, in ' .. (...))
      end
    end
    return call(...)
  end
end
local redis = {call = strictly(real.call), pcall = strictly(real.pcall)}
setmetatable(redis, {__index = real})
"""


def harden(script):
    if not script.source.startswith(PRELUDE):
        script.source = PRELUDE + script.source
        script.sha = hashlib.sha1(script.source).hexdigest().encode()
        SOURCES[script.sha] = script.source
    return script


def harden_all():
    for each in gc.get_objects():
        if type(each) is Script:
            harden(each)
