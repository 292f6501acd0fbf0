package fetch

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"time"
)

// maxDials bounds the new connections that a server may close before any GET.
const maxDials = 3

// usualHeader is shared by all requests, which only read it.
var usualHeader = http.Header{"User-Agent": {userAgent}, "Accept": {"*/*"}}

// A call is one fetch under way.
type call struct {
	*Client
	req    Request
	url    *url.URL
	to     target
	record record
}

// An outcome is what came of trying to send the GET once.
type outcome struct {
	resp *Response // what arrived, even if reading the body failed
	err  error
	addr netip.Addr
	conn *conn // set if it is still open
}

// patience is how long silence may last while leaving time to try another way.
//
// A stranger gets no second try beside the first: it could aim that one at a
// victim, and then answer the first so that nothing counts as a failure.
func (f *call) patience() time.Duration {
	if !f.to.known {
		return 2 * f.timeout
	}
	return f.timeout / 3
}

// run makes the fetch, and pools its connection only if all went well.
func (f *call) run(ctx context.Context) (*Response, error) {
	var got outcome
	if pooled := f.pool.take(f.to); pooled == nil {
		got = f.sendFresh(ctx, nil)
	} else if err := f.admit(pooled.addr); err != nil {
		f.pool.put(pooled, idleTimeout)
		return nil, f.explain(ctx, f.to.host, err)
	} else {
		got = f.sendPooled(ctx, pooled)
	}
	// Hanging up can prompt a stalled server to end its body, too late.
	err := cmp.Or(got.err, ctx.Err())
	switch {
	case got.resp != nil && got.resp.Status != http.StatusOK:
		err = statusError(f.to.host, got.resp)
	case err != nil:
		err = f.explain(ctx, f.to.host, err)
	default:
		if got.conn != nil {
			f.pool.put(got.conn, keepAlive(got.resp.Header))
		}
		return got.resp, nil
	}
	got.close()
	if got.resp != nil {
		f.pool.drop(f.to) // The site may have moved, so the next fetch asks DNS.
	}
	return nil, noteIPv6(err, got.addr)
}

// A secondTry joins sendPooled to the GET that it started beside a silent one.
type secondTry struct {
	once     sync.Once
	needless chan struct{}
	done     chan outcome
}

func (s *secondTry) init() *secondTry {
	s.once.Do(func() { s.needless, s.done = make(chan struct{}), make(chan outcome, 1) })
	return s
}

// sendPooled sends the GET once more, on a new connection, if c ends or stays
// silent with no byte of a reply. A silent c may only be slow, so it can still win.
func (f *call) sendPooled(ctx context.Context, c *conn) outcome {
	c.wire.heard.Store(false)
	var second secondTry // It is seldom needed, so nothing is made for it until then.
	timer := time.AfterFunc(f.patience(), func() {
		again, cancel := context.WithCancel(ctx)
		defer cancel()
		go func() { <-second.init().needless; cancel() }()
		got := f.sendFresh(again, c)
		if got.resp != nil && !c.wire.heard.Load() {
			_ = c.Close()
		}
		second.init().done <- got
	})
	first := f.send(ctx, c)
	answered, waited := c.wire.heard.Load(), !timer.Stop()
	if !answered {
		f.pool.drop(f.to) // Whatever ended this connection has most likely ended the rest.
	}
	if !waited {
		if answered || ctx.Err() != nil {
			return first
		}
		return f.sendFresh(ctx, nil)
	}
	if second.init(); answered {
		close(second.needless)
	} else {
		defer close(second.needless)
	}
	other := <-second.done
	if answered && (first.err == nil || other.resp == nil) {
		other.close()
		return first
	}
	return other
}

// sendFresh sends the GET at most once, and not at all once rival has a reply.
// A reloading server may close a connection before that; another is then dialled.
func (f *call) sendFresh(ctx context.Context, rival *conn) (got outcome) {
	needless := func() bool { return rival != nil && rival.wire.heard.Load() }
	got.err = errUnfinished
	for try := 0; try < maxDials && !needless(); try++ {
		c, addr, err := f.dial(ctx, try > 0)
		switch {
		case err != nil:
			if got = (outcome{err: err, addr: addr}); !hungUp(err) {
				return got
			}
		case needless():
			return outcome{conn: c, err: errUnfinished}
		default:
			if got = f.send(ctx, c); got.err == nil || c.wire.wrote.Load() || c.wire.heard.Load() || alerted(got.err) {
				return got
			}
		}
		if ctx.Err() != nil {
			break
		}
	}
	return got
}

func (f *call) send(ctx context.Context, c *conn) outcome {
	header := usualHeader
	if len(f.req.Header) > 0 {
		header = maps.Clone(header)
		maps.Copy(header, f.req.Header)
	}
	step := f.record.beginAt("get", c.addr)
	raw, err := c.RoundTrip((&http.Request{Method: http.MethodGet, URL: f.url, Header: header}).WithContext(ctx))
	got := outcome{err: err, addr: c.addr, conn: c}
	if err == nil {
		defer func() { _ = raw.Body.Close() }()
		got.resp = &Response{Status: raw.StatusCode, Header: raw.Header}
		if raw.StatusCode >= http.StatusOK { // A 101 hands over the socket, which no deadline covers.
			got.err = readBody(got.resp, raw.Body, f.maxBody)
		}
	} else if alert := c.wire.alert.Load(); alert != nil {
		got.err = *alert
	}
	if got.err != nil || raw.Close || raw.StatusCode < http.StatusOK {
		got.close()
	}
	f.record.end(step, got.err)
	return got
}

func (o *outcome) close() {
	if o.conn != nil {
		_ = o.conn.Close()
		o.conn = nil
	}
}
