package expiring

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hashback/hashback/pkg/hashback"
)

// ErrInDoubt is the cause of a refusal by a replay store that has lost values,
// of which this could be one.
var ErrInDoubt = errors.New("redis restarted or lost its data; holding off what may have been spent before")

// A ReplaySpec describes a replay store.
type ReplaySpec struct {
	Name string
	Size int
	// Horizon is the furthest ahead that a value is ever spent until.
	Horizon time.Duration
	// Marks is durable, and is what tells a first start from a loss.
	Marks Marks
}

// Marks remembers which Redis keys have ever been in use.
type Marks interface {
	Marked(ctx context.Context, name string) (bool, error)
	Mark(ctx context.Context, name string) error
}

// A RedisReplay is a replay store for several nodes. It is one sorted set of
// ids by expiry, so Redis can lose all of it but never a part. The set also
// holds, with negative scores:
//
//	doubt     the expiry up to which values may have been lost
//	run_id:…  the Redis process that holds it; any other may have an old copy
//
// Calls that arrive while one round trip is under way share the next.
type RedisReplay struct {
	*Redis
	spec   ReplaySpec
	keys   []string
	own    *redis.Client
	queue  chan *query
	fault  atomic.Pointer[error] // of the last batch
	marked bool                  // only run uses it
	stop   context.CancelFunc
}

type query struct {
	spend  bool
	id     [16]byte
	until  int64
	answer int64 // one of the constants below, or minus the seconds of doubt that are left
	err    error
	done   chan struct{}
}

const (
	answerFresh = iota
	answerSpent
	answerFull
)

// adoptScript records the Redis process, and doubts the set if that is new.
var adoptScript = redis.NewScript(`
local set, doubt, create = KEYS[1], tonumber(ARGV[1]), ARGV[2]
local info = redis.pcall('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:%x+')
if not run then return redis.error_reply('ERR allow the INFO command: a restart cannot be noticed without it') end
local before = redis.call('ZSCORE', set, 'doubt')
if before and redis.call('ZSCORE', set, run) or not before and create == '' then return 0 end
if before then doubt = math.max(doubt, -before) elseif create == 'first' then doubt = 1 end
redis.call('ZREMRANGEBYSCORE', set, '-inf', 0)
return redis.call('ZADD', set, -doubt, 'doubt', -1, run)`)

var replayScript = redis.NewScript(`
local set = KEYS[1]
local doubt = redis.call('ZSCORE', set, 'doubt')
if not doubt then return false end
doubt = -doubt
local now, room, answers = tonumber(ARGV[1]), nil, {}
-- This is a write, so it also finds a read-only replica. The margin is for other nodes' clocks.
redis.call('ZREMRANGEBYSCORE', set, 0, now - 5)
for i = 3, #ARGV, 3 do
  local id, expiry, answer = ARGV[i + 1], tonumber(ARGV[i + 2]), 0
  local last = redis.call('ZSCORE', set, id)
  if last and tonumber(last) >= now then
    answer = 1
  elseif expiry <= doubt then
    answer = expiry - doubt - 1
  elseif ARGV[i] == '1' then
    room = room or ARGV[2] + 2 - redis.call('ZCARD', set)
    if room <= 0 then room = room + redis.call('ZREMRANGEBYSCORE', set, 0, now - 1) end
    if room > 0 then room = room - redis.call('ZADD', set, ARGV[i + 2], id) else answer = 2 end
  end
  answers[#answers + 1] = answer
end
return answers`)

// Replay returns a replay store. Close it after use.
func (r *Redis) Replay(spec ReplaySpec) *RedisReplay {
	ctx, stop := context.WithCancel(context.Background())
	s := &RedisReplay{Redis: r, spec: spec, keys: []string{r.prefix + spec.Name}, queue: make(chan *query, 4096), stop: stop}
	// A restart or failover breaks every connection, so this comes before any query.
	s.own = r.connect(func(ctx context.Context, conn *redis.Conn) error { return s.adopt(ctx, conn, "") })
	go s.run(ctx)
	return s
}

func (s *RedisReplay) adopt(ctx context.Context, conn redis.Scripter, create string) error {
	return adoptScript.Eval(ctx, conn, s.keys, s.clock().Add(s.spec.Horizon).Unix(), create).Err()
}

// create makes the set. The mark is written after it, and before any value is
// spent, so a node that finds the mark and no set knows of a loss.
func (s *RedisReplay) create(ctx context.Context) (err error) {
	if !s.marked {
		if s.marked, err = s.spec.Marks.Marked(ctx, s.keys[0]); err != nil {
			return err
		}
	}
	if s.marked {
		return s.adopt(ctx, s.own, "again")
	}
	if err = s.adopt(ctx, s.own, "first"); err == nil {
		err = s.spec.Marks.Mark(ctx, s.keys[0])
	}
	s.marked = err == nil
	return err
}

// run sends batches. It sends an empty one each second, so that a hold-off
// starts with the loss and not with the next caller.
func (s *RedisReplay) run(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for batch := []*query{}; ; {
		answers, err := s.send(ctx, batch)
		s.fault.Store(&err)
		for i, q := range batch {
			if q.err = err; err == nil {
				q.answer = answers[i]
			}
			close(q.done)
		}
		batch = batch[:0]
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case q := <-s.queue:
			for batch = append(batch, q); len(s.queue) > 0 && len(batch) < 512; {
				batch = append(batch, <-s.queue)
			}
		}
	}
}

func (s *RedisReplay) send(ctx context.Context, batch []*query) ([]int64, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	if !s.marked {
		if err := s.create(ctx); err != nil {
			return nil, err
		}
	}
	args := append(make([]any, 0, 2+3*len(batch)), s.clock().Unix(), s.spec.Size)
	for _, q := range batch {
		args = append(args, q.spend, q.id[:], q.until)
	}
	answers, err := replayScript.Run(ctx, s.own, s.keys, args...).Int64Slice()
	if errors.Is(err, redis.Nil) {
		if err = s.create(ctx); err == nil {
			answers, err = replayScript.Run(ctx, s.own, s.keys, args...).Int64Slice()
		}
	}
	return answers, err
}

func (s *RedisReplay) ask(spend bool, id [16]byte, until time.Time) (spent bool, err error) {
	q := &query{spend: spend, id: id, until: until.Unix(), done: make(chan struct{})}
	select {
	case s.queue <- q:
	default:
		return false, redisError(errors.New("too many calls are waiting"))
	}
	deadline := time.NewTimer(s.timeout)
	defer deadline.Stop()
	select {
	case <-deadline.C:
		return false, redisError(context.DeadlineExceeded)
	case <-q.done:
	}
	switch {
	case q.err != nil:
		return false, redisError(q.err)
	case q.answer == answerFull:
		return false, ErrFull
	case q.answer < 0:
		return false, &hashback.Error{
			Status: http.StatusServiceUnavailable, Code: hashback.CodeUnavailable, Cause: ErrInDoubt,
			RetryAfter: time.Duration(-q.answer) * time.Second,
			Detail:     "This server has just lost its record of used claims. Wait for Retry-After, and send a new claim.",
		}
	}
	return q.answer != answerFresh, nil
}

// Seen implements hashback.ReplayStore.
func (s *RedisReplay) Seen(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	return s.ask(false, id, until)
}

// Spend implements hashback.ReplayStore.
func (s *RedisReplay) Spend(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	spent, err := s.ask(true, id, until)
	return !spent && err == nil, err
}

// Ready reports whether the last round trip, at most a second ago, worked.
func (s *RedisReplay) Ready() error {
	if err := s.fault.Load(); err != nil {
		return redisError(*err)
	}
	return nil
}

// Close ends the store's own connection.
func (s *RedisReplay) Close() error {
	s.stop()
	return s.own.Close()
}
