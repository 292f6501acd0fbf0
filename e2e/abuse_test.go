package e2e

import (
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
)

func needLinux(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has all of 127.0.0.0/8 on loopback, and /proc")
	}
}

// metric returns 0 for a series that does not exist yet.
func (s *server) metric(series string) float64 {
	body := local.get("http://"+Loopback(s.port+1)+"/metrics").want(s.t, 200).body
	if found := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (\S+)$`).FindStringSubmatch(body); found != nil {
		return Must(strconv.ParseFloat(found[1], 64))
	}
	return 0
}

// during runs flood, and has p get tokens until it ends. It returns how many.
func (s *server) during(p *partner, flood func()) (tokens int) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		flood()
	}()
	for tokens < 5000 {
		local.auth(s.tokenURL(), p.header()).token(s.t)
		tokens++
		select {
		case <-done:
			return tokens
		case <-time.After(40 * time.Millisecond): // This stays under client_rate.
		}
	}
	return tokens
}

func TestForgedFloodCannotLockOutAPartner(t *testing.T) {
	needLinux(t)
	carol := newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("%s", carol.table()).start()
	local.auth(issuer.tokenURL(), carol.header()).token(t)
	var refused atomic.Int64
	tokens := issuer.during(carol, func() {
		AtOnce(40, func(i int) bool {
			attacker := from(fmt.Sprintf("127.0.1.%d", i+1))
			defer attacker.CloseIdleConnections()
			for j := range 60 {
				r := attacker.get(issuer.tokenURL(), "Authorization", forged(carol.URL), "X-Forwarded-For", fmt.Sprintf("198.51.%d.%d, 127.0.0.1", i, j))
				if r.status == 400 || r.status == 429 && r.header.Get("Retry-After") != "" {
					refused.Add(1)
				}
			}
			return true
		})
	})
	callbacks := carol.Hits.Load() - int64(tokens) - 1
	t.Logf("%d forged claims caused %d callbacks, while the partner got %d tokens", refused.Load(), callbacks, tokens)
	if refused.Load() != 2400 || callbacks >= 250 {
		t.Fail()
	}
	if got := issuer.metric(`hashback_callback_seconds_count{code="fetch_status"}`); got != float64(callbacks) {
		t.Errorf("the metrics count %v failed callbacks", got)
	}
}

func TestClientLimits(t *testing.T) {
	t.Parallel()
	needLinux(t)
	carol := newPartner(t, "carol")
	issuer := newServer(t, "issuer").configure("[limits]\nclient_failures = 3\nclient_rate = 5\nmax_connections = 64\n%s", carol.table()).start()
	failing := from("127.0.2.1")
	failing.get(issuer.tokenURL()).want(t, 401) // Asking for the challenge is no failure.
	for range 3 {
		failing.auth(issuer.tokenURL(), "HashBack x").want(t, 400)
	}
	failing.auth(issuer.tokenURL(), carol.header()).want(t, 429, "rate_limited", "failed more than 3")

	hasty := from("127.0.2.2")
	for i := 0; hasty.get(issuer.tokenURL()).status != 429; i++ {
		if i == 200 {
			t.Fatal("client_rate never applied")
		}
	}
	for range 20 {
		hasty.get(issuer.at("/healthz")).want(t, 200)
	}

	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP("127.0.2.3")}}
	for i := range 9 {
		conn, err := tls.DialWithDialer(dialer, "tcp", Loopback(issuer.port), &tls.Config{RootCAs: Roots(), ServerName: "issuer.localhost"})
		if (err == nil) != (i < 8) {
			t.Fatalf("connection %d: %v", i+1, err)
		}
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() })
		}
	}
	local.auth(issuer.tokenURL(), carol.header()).token(t)
}

func TestStallingSiteHoldsNothing(t *testing.T) {
	needLinux(t)
	for name, limits := range map[string]string{
		"default limits":      "",
		"all 700 let through": "max_callbacks = 8192\ntarget_failures = 1000",
	} {
		t.Run(name, func(t *testing.T) {
			var n atomic.Int64
			slow := NewSite(t, "slow.localhost", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				for drip := n.Add(1)%2 == 0; ; {
					select {
					case <-r.Context().Done():
						return
					case <-time.After(200 * time.Millisecond):
						if drip {
							_, _ = io.WriteString(w, "x")
							w.(http.Flusher).Flush()
						}
					}
				}
			}))
			carol, issuer := newPartner(t, "carol"), newServer(t, "issuer")
			issuer.fetch = `timeout = "6s"`
			issuer.configure("[hashback]\nclock_skew = \"1m\"\n[limits]\n%s\n%s%s", limits, carol.table(), partnerTable("slow", slow.URL)).start()
			local.auth(issuer.tokenURL(), carol.header()).token(t)
			goroutines, sockets := issuer.metric("go_goroutines"), issuer.metric("process_open_fds")

			var codes []string
			issuer.during(carol, func() {
				codes = AtOnce(700, func(i int) string {
					time.Sleep(time.Duration(i) * 4 * time.Millisecond) // The handshakes alone would fill two cores.
					attacker := from(fmt.Sprintf("127.0.3.%d", 1+i%100))
					defer attacker.CloseIdleConnections()
					return attacker.auth(issuer.tokenURL(), forged(slow.URL)).code()
				})
			})
			outcomes := map[string]int{}
			for _, code := range codes {
				outcomes[code]++
			}
			t.Log(outcomes)
			if stalls := outcomes["fetch_timeout"]; stalls+outcomes["rate_limited"] != 700 || stalls < 120 || (stalls == 700) != (limits != "") {
				t.Fail()
			}
			if soon := issuer.metric(`hashback_callback_seconds_bucket{code="fetch_timeout",le="5"}`); soon != 0 {
				t.Errorf("%v stalls ended before the timeout", soon)
			}
			Eventually(t, "goroutines and sockets to go", func() bool {
				return slow.Open.Load() == 0 && issuer.metric("hashback_callbacks_in_flight") == 0 &&
					issuer.metric("go_goroutines") <= goroutines+2 && issuer.metric("process_open_fds") <= sockets
			})
		})
	}
}

func TestOversizeInputIsRefusedInBoundedMemory(t *testing.T) {
	t.Parallel()
	var bomb bytes.Buffer
	packer := gzip.NewWriter(&bomb)
	Must(packer.Write(make([]byte, 32<<20)))
	Check(t, packer.Close())
	endless := NewSite(t, "endless.localhost", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for chunk, i := make([]byte, 64<<10), 0; i < 1<<14; i++ {
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	}))
	bomber := NewSite(t, "bomb.localhost", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(bomb.Bytes())
	}))
	issuer := newServer(t, "issuer").configure("%s%s", partnerTable("endless", endless.URL), partnerTable("bomb", bomber.URL)).start()
	before := issuer.metric("go_memstats_alloc_bytes_total")
	// None is fetch_timeout, so each was refused without waiting for its end.
	local.auth(issuer.tokenURL(), forged(endless.URL)).want(t, 400, "bad_hash_file", "longer than 1024")
	local.auth(issuer.tokenURL(), forged(bomber.URL)).want(t, 400, "bad_hash_file", "longer than 1024")
	local.auth(issuer.tokenURL(), "HashBack "+strings.Repeat("A", 8<<10)).want(t, 400, "malformed_header", "4096")
	local.auth(issuer.tokenURL(), "HashBack "+strings.Repeat("A", 32<<10)).want(t, 431)
	if r := local.auth(issuer.tokenURL(), "HashBack "+strings.Repeat("A", 32<<20)); r.status != 431 && r.status != 0 {
		t.Errorf("a 32 MiB header got %d", r.status)
	}
	grown := issuer.metric("go_memstats_alloc_bytes_total") - before
	if t.Logf("all five cost %.0f KiB of allocations", grown/1024); grown > 8<<20 {
		t.Fail()
	}
}

func TestSlowClientsAreDropped(t *testing.T) {
	t.Parallel()
	issuer := newServer(t, "issuer").configure("").start()
	silent := Must(net.Dial("tcp", Loopback(issuer.port)))
	halting := Must(tls.Dial("tcp", Loopback(issuer.port), &tls.Config{RootCAs: Roots(), ServerName: "issuer.localhost"}))
	Must(io.WriteString(halting, "GET /hello HTTP/1.1\r\nHost: x\r\n"))
	for _, conn := range []net.Conn{silent, halting} {
		Check(t, conn.SetDeadline(time.Now().Add(40*time.Second)))
		if _, err := io.ReadAll(conn); err != nil {
			t.Errorf("the server did not hang up: %v", err)
		}
		_ = conn.Close()
	}
}

func TestRebindingIsJudgedAtEachDial(t *testing.T) {
	t.Parallel()
	needLinux(t)
	// 127.0.0.1 is allowed. 127.0.0.2 is not, and is a listener of ours that must stay untouched.
	eve := newPartner(t, "eve")
	eve.Config.SetKeepAlivesEnabled(false)
	inner := Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP("127.0.0.2"), Port: eve.Port}))
	defer func() { _ = inner.Close() }()
	var lookups atomic.Int64
	issuer := newServer(t, "issuer")
	issuer.fetch = fmt.Sprintf("dns_server = %q", DNS(t, func(_ string, v6 bool) []netip.Addr {
		if v6 {
			return nil
		}
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, byte(2 - lookups.Add(1)%2)})}
	}))
	issuer.configure("%s", eve.table()).edit(`"*.localhost" = "127.0.0.1"`, "").start()
	for range 2 {
		local.auth(issuer.tokenURL(), eve.header()).token(t)
		if r := local.auth(issuer.tokenURL(), eve.header()).want(t, 400, "address_refused"); strings.Contains(r.body, "127.0.0") {
			t.Errorf("the address is quoted: %s", r.body)
		}
	}
	Check(t, inner.SetDeadline(time.Now().Add(50*time.Millisecond)))
	if _, err := inner.Accept(); err == nil {
		t.Error("the refused address was dialled")
	}
}
