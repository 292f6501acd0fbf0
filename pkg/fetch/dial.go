package fetch

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const maxHeaderBytes = 16 << 10

var (
	errReserved = errors.New("reserved address")
	errPin      = errors.New("the public key matches no pin")
)

// A veto carries the error of Request.Admit through the net package.
type veto struct{ error }

// A handshakeError marks a failure between connecting and the first request.
type handshakeError struct{ error }

func (e handshakeError) Unwrap() error { return e.error }

type dialer struct {
	roots    *x509.CertPool
	allow    []netip.Prefix
	resolve  map[string]netip.Addr
	resolver *net.Resolver
	// sessions is split by Request.Known, so that strangers evict only strangers.
	sessions map[bool]tls.ClientSessionCache
}

// dial connects within ctx. It does not go through http.Transport's pool,
// whose dials outlive their request and which repeats a GET on a reused
// connection.
func (d *dialer) dial(ctx context.Context, to target, req Request) (*conn, error) {
	tcp := net.Dialer{
		Resolver:        d.resolver,
		FallbackDelay:   200 * time.Millisecond,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 2},
		// Control sees each address after DNS and before any packet is sent to it.
		Control: func(_, address string, _ syscall.RawConn) error {
			ap, err := netip.ParseAddrPort(address)
			if err != nil || !permitted(ap.Addr(), d.allow) {
				return errReserved
			}
			return admit(req, ap.Addr().Unmap())
		},
	}
	address := net.JoinHostPort(d.override(to.host), strconv.Itoa(int(to.port)))
	raw, err := tcp.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(raw, d.tlsConfig(to, req.Pins))
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, handshakeError{err}
	}
	// HTTP/1.1 only: a stalled fetch then dies with its socket, and holds up no other.
	transport := &http.Transport{
		DialTLSContext:         func(context.Context, string, string) (net.Conn, error) { return secure, nil },
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
		ReadBufferSize:         2 << 10,
		WriteBufferSize:        1 << 10,
	}
	cc, err := transport.NewClientConn(ctx, "https", address)
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return &conn{ClientConn: cc, to: to, addr: raw.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()}, nil
}

func admit(req Request, addr netip.Addr) error {
	if req.Admit != nil {
		if err := req.Admit(addr); err != nil {
			return veto{err}
		}
	}
	return nil
}

// override returns the address that Config.Resolve gives for host, or host.
func (d *dialer) override(host string) string {
	if addr, ok := d.resolve[host]; ok {
		return addr.String()
	}
	for rest, more := host, true; more; {
		_, rest, more = strings.Cut(rest, ".")
		if addr, ok := d.resolve["*."+rest]; ok {
			return addr.String()
		}
	}
	return host
}

func (d *dialer) tlsConfig(to target, pins [][32]byte) *tls.Config {
	cfg := &tls.Config{
		ServerName:         to.host,
		RootCAs:            d.roots,
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: d.sessions[to.known],
	}
	if len(pins) > 0 {
		// The pin replaces the chain check. VerifyConnection runs on resumed
		// sessions too. Only the leaf counts: anyone can append a certificate.
		cfg.InsecureSkipVerify = true
		cfg.VerifyConnection = func(state tls.ConnectionState) error {
			if !slices.Contains(pins, sha256.Sum256(state.PeerCertificates[0].RawSubjectPublicKeyInfo)) {
				return errPin
			}
			return nil
		}
	}
	return cfg
}

// sessionCache drops large sessions: the server chooses their size.
type sessionCache struct{ tls.ClientSessionCache }

func newSessionCache() sessionCache { return sessionCache{tls.NewLRUClientSessionCache(1024)} }

func (c sessionCache) Put(key string, session *tls.ClientSessionState) {
	if ticket, state, err := session.ResumptionState(); err == nil && state != nil {
		if encoded, err := state.Bytes(); err != nil || len(ticket)+len(encoded) > 24<<10 {
			session = nil
		}
	}
	c.ClientSessionCache.Put(key, session)
}
