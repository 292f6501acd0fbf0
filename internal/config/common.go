package config

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"github.com/hashback/hashback/pkg/fetch"
)

// Common holds the keys of both servers. Check fills the untagged fields.
type Common struct {
	PublicURL string `toml:"public_url"`
	Listen    string `toml:"listen"`
	DataDir   string `toml:"data_dir"`
	TLS       TLS    `toml:"tls"`
	Fetch     Fetch  `toml:"fetch"`
	Limits    Limits `toml:"limits"`

	// PublicName is the host of PublicURL, in Unicode and without its port.
	PublicName  string       `toml:"-"`
	FetchConfig fetch.Config `toml:"-"`
}

// TLS is the [tls] table.
type TLS struct {
	CertFile string `toml:"cert_file"`
	KeyFile  string `toml:"key_file"`
}

// Fetch is the [fetch] table.
type Fetch struct {
	Timeout       Duration          `toml:"timeout"`
	CAFile        string            `toml:"ca_file"`
	AllowNetworks []string          `toml:"allow_networks"`
	AllowPorts    []int             `toml:"allow_ports"`
	Resolve       map[string]string `toml:"resolve"`
}

// Limits is the [limits] table.
type Limits struct {
	TargetRate   int `toml:"target_rate"`
	MaxCallbacks int `toml:"max_callbacks"`
}

// Defaults returns the values of keys that are left out.
func Defaults() Common {
	return Common{
		Listen:  ":8443",
		DataDir: "data",
		Fetch:   Fetch{Timeout: Duration{3 * time.Second}, AllowPorts: []int{443}},
		Limits:  Limits{TargetRate: 20, MaxCallbacks: 1024},
	}
}

// Check validates the keys and derives the other fields.
func (s *Common) Check(c *Checker) {
	if s.PublicURL == "" {
		c.Fault("public_url", `is required; add public_url = "https://your.name" at the top of the file`)
	} else {
		s.PublicName = c.Origin("public_url", &s.PublicURL)
	}
	c.Address("listen", s.Listen)
	if c.Path(&s.DataDir); s.DataDir == "" {
		c.Fault("data_dir", "cannot be empty; name a folder")
	}
	s.checkTLS(c)
	s.checkFetch(c)
	const most = 1_000_000_000
	Within(c, "limits.target_rate", s.Limits.TargetRate, 1, most)
	Within(c, "limits.max_callbacks", s.Limits.MaxCallbacks, 8, 1_000_000)
}

func (s *Common) checkTLS(c *Checker) {
	t := &s.TLS
	c.Path(&t.CertFile)
	c.Path(&t.KeyFile)
	if t.CertFile == "" || t.KeyFile == "" {
		c.Fault("tls", "set cert_file and key_file")
	} else if _, err := tls.LoadX509KeyPair(t.CertFile, t.KeyFile); err != nil {
		c.Fault("tls.cert_file", "%v; name a PEM certificate chain and its PEM key", err)
	}
}

func (s *Common) checkFetch(c *Checker) {
	f := &s.Fetch
	Within(c, "fetch.timeout", f.Timeout.Duration, 10*time.Millisecond, time.Minute)
	s.FetchConfig = fetch.Config{
		Timeout:       f.Timeout.Duration,
		AllowNetworks: c.Networks("fetch.allow_networks", f.AllowNetworks),
		Resolve:       map[string]netip.Addr{},
		SiteRate:      s.Limits.TargetRate,
		MaxInFlight:   s.Limits.MaxCallbacks,
	}
	var err error
	c.Path(&f.CAFile)
	if s.FetchConfig.RootCAs, err = Roots(f.CAFile); err != nil {
		c.Fault("fetch.ca_file", "%v", err)
	}
	if len(f.AllowPorts) == 0 {
		c.Fault("fetch.allow_ports", "cannot be empty; write [443]")
	}
	for i, port := range f.AllowPorts {
		Within(c, fmt.Sprintf("fetch.allow_ports.%d", i), port, 1, 65535)
		s.FetchConfig.AllowPorts = append(s.FetchConfig.AllowPorts, uint16(port))
	}
	for name, address := range f.Resolve {
		if err := AddResolve(s.FetchConfig.Resolve, name, address); err != nil {
			c.Fault("fetch.resolve", "%v", err)
		}
	}
}

// AddResolve maps a name or "*.suffix", in its ASCII form, to an address.
func AddResolve(to map[string]netip.Addr, name, address string) error {
	suffix := strings.TrimPrefix(name, "*.")
	ascii, err := idna.Lookup.ToASCII(suffix)
	if err != nil || ascii == "" {
		return fmt.Errorf("%q is not a domain name; give the name alone, with no port", name)
	}
	addr, err := netip.ParseAddr(address)
	if err != nil {
		return fmt.Errorf("%q is not an IP address; give the address alone, with no port", address)
	}
	to[strings.TrimSuffix(name, suffix)+ascii] = addr
	return nil
}
