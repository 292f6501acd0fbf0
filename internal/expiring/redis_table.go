package expiring

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// A redisTable is a hash of "expiry value" by key, and a sorted set of the keys
// by expiry, which is what lets it be bounded.
type redisTable struct {
	*Redis
	spec Spec
	keys []string
}

// Table is a Tables.
func (r *Redis) Table(spec Spec) Table {
	t := &redisTable{r, spec, []string{r.prefix + spec.Name, r.prefix + spec.Name + ":expiry"}}
	if spec.Lag > 0 {
		return newLagging(t, spec.Lag, r.clock)
	}
	return t
}

func (t *redisTable) Get(ctx context.Context, key string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, t.timeout)
	defer cancel()
	stored, err := t.client.HGet(ctx, t.keys[0], key).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return "", redisError(err)
	}
	expiry, value, _ := strings.Cut(stored, " ")
	if at, _ := strconv.ParseInt(expiry, 10, 64); at <= t.clock().UnixMilli() {
		return "", nil
	}
	return value, nil
}

var swapScript = redis.NewScript(`
local values, expiries = KEYS[1], KEYS[2]
local key, old, new, now, expiry, ttl, size, evict = unpack(ARGV)
local function drop(victim)
  redis.call('HDEL', values, victim)
  redis.call('ZREM', expiries, victim)
end

local at, found = string.match(redis.call('HGET', values, key) or '0 ', '^(%d+) (.*)$')
if tonumber(at) <= tonumber(now) then found = '' end
if found ~= old then return found end
drop(key)
if new == '' then return found end

for _, dead in ipairs(redis.call('ZRANGEBYSCORE', expiries, 0, now, 'LIMIT', 0, 8)) do drop(dead) end
if redis.call('ZCARD', expiries) >= tonumber(size) then
  if evict ~= '1' then return false end
  drop(redis.call('ZRANGE', expiries, 0, 0)[1])
end
redis.call('HSET', values, key, expiry .. ' ' .. new)
redis.call('ZADD', expiries, expiry, key)
for _, name in ipairs(KEYS) do
  if redis.call('PTTL', name) < tonumber(ttl) then redis.call('PEXPIRE', name, ttl) end
end
return found`)

func (t *redisTable) Swap(ctx context.Context, key, old, next string, ttl time.Duration) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, t.timeout)
	defer cancel()
	now := t.clock()
	found, err := swapScript.Run(ctx, t.client, t.keys, key, old, next,
		now.UnixMilli(), now.Add(ttl).UnixMilli(), (ttl + time.Minute).Milliseconds(), t.spec.Size, t.spec.Evict).Text()
	if errors.Is(err, redis.Nil) {
		return "", ErrFull
	}
	return found, redisError(err)
}
