package expiring

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"
)

// What replay.lua answers.
const (
	answerFresh = iota
	answerSpent
	answerFull
	answerInDoubt
)

var replayScript = script("replay")

// A redisReplay is a replay store for several nodes; lua/replay.lua has its
// rules. Calls that arrive while one round trip is under way share the next.
type redisReplay struct {
	*Redis
	spec   ReplaySpec
	keys   []string
	queue  chan *query
	fence  *fence
	doubt  atomic.Int64
	failed atomic.Pointer[error] // by the last batch
}

type query struct {
	spend  bool
	id     [16]byte
	until  int64
	answer int64
	err    error
	done   chan struct{}
}

// Replay returns a replay store, which ends with r.
func (r *Redis) Replay(spec ReplaySpec, ledger Ledger) ReplayStore {
	s := &redisReplay{Redis: r, spec: spec, keys: []string{Key(r.Name, spec.Name)}, queue: make(chan *query, 4096)}
	s.fence = &fence{ledger: ledger, name: s.keys[0], clock: r.Time.Clock}
	s.answer(nil)
	r.workers.Go(s.serve)
	r.repeat(func() { _, _ = s.fence.read(r.ctx) }) // The fence remembers a failure.
	return s
}

// serve sends batches. An idle node sends empty ones, so that a hold-off starts
// with the loss and not with the next caller.
func (s *redisReplay) serve() {
	for tick, batch := time.Tick(probeEvery), []*query{}; ; batch = batch[:0] {
		select {
		case <-s.ctx.Done():
			return
		case <-tick:
		case q := <-s.queue:
			runtime.Gosched() // Requests that are ready to ask can then share this trip.
			for batch = append(batch, q); len(s.queue) > 0 && len(batch) < 512; {
				batch = append(batch, <-s.queue)
			}
		}
		s.answer(batch)
	}
}

func (s *redisReplay) answer(batch []*query) {
	answers, err := s.send(batch)
	if err == nil && len(answers) != len(batch) {
		err = redisError(errors.New("a script's reply is cut short"))
	}
	s.failed.Store(&err)
	for i, q := range batch {
		q.answer, q.err = value[int64](answers, i), err
		close(q.done)
	}
}

// send returns a batch's answers, provided that the ledger names the Redis that gave them.
func (s *redisReplay) send(batch []*query) (answers []any, err error) {
	named, err := s.fence.current(s.ctx)
	if err != nil {
		return nil, err
	}
	reply, err := s.call(named.run, batch)
	if err != nil {
		return nil, err
	}
	run, replicas, promoted, answers := value[string](reply, 0), value[int64](reply, 2), value[int64](reply, 3), value[[]any](reply, 4)
	err = s.fence.confirm(s.ctx, named, holder{run: run, replicas: replicas}, promoted == 1, func() error {
		_, err := s.call(holderChanged, nil)
		return err
	})
	return answers, err
}

// call runs the script. That does nothing but tell its time if we had that
// wrong, so it is safe to try again.
func (s *redisReplay) call(named string, batch []*query) ([]any, error) {
	for range 2 {
		now, err := s.Time.Agreed()
		if err != nil {
			return nil, err
		}
		args := append(make([]any, 0, 6+3*len(batch)), s.Time.At(redisName).UnixMilli(), now.Unix(),
			seconds(s.spec.Horizon+s.Time.Tolerance), seconds(handover), s.spec.Size, named)
		for _, q := range batch {
			args = append(args, q.spend, q.id[:], q.until)
		}
		reply, err := s.run(s.ctx, replayScript, s.keys, args...)
		if err != nil {
			return nil, err
		}
		if len(reply) > 0 {
			s.doubt.Store(value[int64](reply, 1))
			return reply, nil
		}
	}
	return nil, redisError(errors.New("its replies are too slow, or its clock keeps jumping"))
}

// seconds rounds up.
func seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

func (s *redisReplay) ask(spend bool, id [16]byte, until time.Time) (spent bool, err error) {
	q := &query{spend: spend, id: id, until: until.Unix(), done: make(chan struct{})}
	select {
	case s.queue <- q:
	default:
		return false, redisError(errors.New("too many calls are waiting"))
	}
	deadline := time.NewTimer(s.Timeout)
	defer deadline.Stop()
	select {
	case <-deadline.C:
		err := redisError(context.DeadlineExceeded)
		s.fault.Store(&err)
		return false, err
	case <-q.done:
	}
	switch {
	case q.err != nil:
		return false, q.err
	case q.answer == answerFull:
		return false, ErrFull
	case q.answer == answerInDoubt:
		return false, s.spec.inDoubt(s.doubt.Load(), s.Time.Clock())
	}
	return q.answer != answerFresh, nil
}

func (s *redisReplay) Seen(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	return s.ask(false, id, until)
}

func (s *redisReplay) Spend(_ context.Context, id [16]byte, until time.Time) (bool, error) {
	spent, err := s.ask(true, id, until)
	return !spent && err == nil, err
}

func (s *redisReplay) Ready() error {
	if err := load(&s.failed); err != nil || s.Time.Clock().Add(s.spec.Life).Unix() > s.doubt.Load() {
		return err
	}
	return ErrInDoubt
}
