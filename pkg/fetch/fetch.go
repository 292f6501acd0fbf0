// Package fetch gets a small document from an https URL that a stranger chose.
//
// Each call makes exactly one GET, with no retry, redirect, proxy, cookie or
// cache. Certificates are always verified, reserved addresses are refused at
// dial time, and time, size, rate and concurrency are all bounded.
package fetch

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

const userAgent = "HashBack/1 (+https://github.com/hashback/hashback)"

// Config sets a Client's rules. The zero value is safe on the open internet.
type Config struct {
	// Timeout covers a whole fetch, from DNS to the last byte. Default: 3 s.
	Timeout time.Duration
	// MaxBody bounds the body in bytes, before and after gzip. Default: 1024.
	MaxBody int
	// RootCAs are the trusted roots. Default: the system's.
	RootCAs *x509.CertPool
	// AllowNetworks are exempt from the rule against reserved addresses.
	AllowNetworks []netip.Prefix
	// AllowPorts are the ports that a URL may use unless it is Known. Default: 443.
	AllowPorts []uint16
	// Resolve maps a name, or "*.suffix", to an address in place of DNS. The
	// address is judged like any other.
	Resolve map[string]netip.Addr
	// Resolver looks up all other names. Default: the system's.
	Resolver *net.Resolver
	// SiteRate is the fetches a second to one site, for URLs that are not
	// Known. Default: 20.
	SiteRate int
	// MaxInFlight bounds concurrent fetches, and idle connections too. One site
	// may hold an eighth, and URLs that are not Known half. Default: 1024.
	MaxInFlight int
	// Clock drives the rate limit. Default: time.Now.
	Clock func() time.Time
}

// A Request names one document.
type Request struct {
	URL string
	// Header is sent besides User-Agent and Accept, and may replace them.
	Header http.Header
	// Known says that the operator vouches for this URL, which lifts AllowPorts
	// and SiteRate. Reserved addresses stay refused.
	Known bool
	// Pins are SHA-256 hashes of DER public keys (SubjectPublicKeyInfo). If
	// there are any, the server's own key must be one, in place of CA trust.
	Pins [][32]byte
	// Admit, if set, may veto each permitted address before it is used; Get then
	// returns its error. It may be called from several goroutines at once.
	Admit func(netip.Addr) error
}

// A Response is what the server sent. Body has gzip undone.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// A Client fetches documents. It is safe for concurrent use.
type Client struct {
	timeout time.Duration
	maxBody int
	ports   []uint16
	dialer  *dialer
	limits  *limits
	pool    *pool
}

// New returns a Client that follows cfg.
func New(cfg Config) (*Client, error) {
	if cfg.Timeout < 0 || cfg.MaxBody < 0 || cfg.SiteRate < 0 || cfg.MaxInFlight < 0 {
		return nil, errors.New("fetch: Timeout, MaxBody, SiteRate and MaxInFlight cannot be negative")
	}
	if len(cfg.AllowPorts) == 0 {
		cfg.AllowPorts = []uint16{443}
	}
	if cfg.Clock == nil {
		cfg.Clock = time.Now
	}
	resolve := make(map[string]netip.Addr, len(cfg.Resolve))
	for name, addr := range cfg.Resolve {
		ascii, err := asciiPattern(name)
		if err != nil || !addr.IsValid() {
			return nil, fmt.Errorf("fetch: Resolve[%q] needs a domain name and an address", name)
		}
		resolve[ascii] = addr
	}
	inFlight := cmp.Or(cfg.MaxInFlight, 1024)
	return &Client{
		timeout: cmp.Or(cfg.Timeout, 3*time.Second),
		maxBody: cmp.Or(cfg.MaxBody, 1024),
		ports:   slices.Clone(cfg.AllowPorts),
		dialer: &dialer{
			roots:    cfg.RootCAs,
			allow:    slices.Clone(cfg.AllowNetworks),
			resolve:  resolve,
			resolver: cfg.Resolver,
			sessions: map[bool]tls.ClientSessionCache{true: newSessionCache(), false: newSessionCache()},
		},
		limits: newLimits(cmp.Or(cfg.SiteRate, 20), inFlight, cfg.Clock),
		pool:   newPool(inFlight),
	}, nil
}

// Timeout returns the longest that Get can take.
func (c *Client) Timeout() time.Duration { return c.timeout }

// CloseIdleConnections empties the pool. The Client stays usable.
func (c *Client) CloseIdleConnections() { c.pool.closeAll() }

// Get fetches req.URL. Anything but a complete 200 reply is an *Error, or the
// error that req.Admit returned.
func (c *Client) Get(ctx context.Context, req Request) (*Response, error) {
	u, to, err := parseTarget(req)
	if err != nil {
		return nil, err
	}
	if !req.Known && !slices.Contains(c.ports, to.port) {
		return nil, &Error{Code: CodeAddressRefused, Detail: fmt.Sprintf(
			"This server does not fetch from port %d. Use a URL on one of the ports %v.", to.port, c.ports)}
	}
	site := Site(to.host)
	if err := c.limits.acquire(site, req.Known); err != nil {
		return nil, err
	}
	defer c.limits.release(site, req.Known)

	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	conn, err := c.connect(ctx, to, req)
	if err != nil {
		return nil, c.explain(ctx, to.host, err)
	}
	header := http.Header{"User-Agent": {userAgent}, "Accept": {"*/*"}}
	maps.Copy(header, req.Header)
	resp, err := c.roundTrip(conn, (&http.Request{Method: http.MethodGet, URL: u, Header: header}).WithContext(ctx))
	if resp != nil && resp.Status != http.StatusOK {
		return nil, statusError(to.host, resp)
	}
	// Hanging up can prompt a stalled server to end its body, too late.
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return nil, c.explain(ctx, to.host, err)
	}
	return resp, nil
}

func (c *Client) connect(ctx context.Context, to target, req Request) (*conn, error) {
	conn := c.pool.take(to)
	if conn == nil {
		return c.dialer.dial(ctx, to, req)
	}
	if err := admit(req, conn.addr); err != nil {
		c.pool.put(conn, idleTimeout)
		return nil, err
	}
	return conn, nil
}

// roundTrip returns what arrived even when reading the body failed, and either
// pools or closes conn.
func (c *Client) roundTrip(conn *conn, req *http.Request) (*Response, error) {
	raw, err := conn.RoundTrip(req)
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	resp := &Response{Status: raw.StatusCode, Header: raw.Header}
	if raw.StatusCode >= http.StatusOK { // A 101 hands over the socket, which no deadline covers.
		err = readBody(resp, raw.Body, c.maxBody)
	}
	if err != nil || raw.Close || raw.StatusCode < http.StatusOK {
		_ = conn.Close()
	} else {
		c.pool.put(conn, keepAlive(raw.Header))
	}
	_ = raw.Body.Close()
	return resp, err
}
