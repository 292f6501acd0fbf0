// Package settings is the caller's configuration.
package settings

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/internal/dev"
	"github.com/hashback/hashback/pkg/hashback"
)

// Caller is the whole file.
type Caller struct {
	config.Common
	Broker  Broker   `toml:"broker"`
	Issuers []Issuer `toml:"issuers"`
	Public  struct {
		Enabled bool `toml:"enabled"`
	} `toml:"public"`
}

// Broker is the [broker] table.
type Broker struct {
	Listen string `toml:"listen"`
}

// Issuer is one [[issuers]] table.
type Issuer struct {
	Name     string `toml:"name"`
	TokenURL string `toml:"token_url"`
	Draft    string `toml:"draft"`
}

// Load reads and checks a configuration.
func Load(src config.Source) (*Caller, error) {
	s := &Caller{Common: config.Defaults()}
	return s, config.Load(src, s)
}

// Dev returns the configuration of --dev.
func Dev(env *dev.Env) (config.Source, error) {
	return env.Source(dev.Caller, fmt.Sprintf(`
[public]
enabled = true
[broker]
listen = %q
[[issuers]]
name = "dev"
token_url = "%s/api/bearer_token"
`, env.Addr(dev.Broker), env.URL(dev.Issuer)))
}

// Range returns the range that this caller serves.
func (s *Caller) Range() string { return s.PublicURL + "/hashback/" }

// Check validates the keys, and puts them in canonical form.
func (s *Caller) Check(c *config.Checker) {
	s.Common.Check(c)
	s.checkBroker(c)
	if s.Public.Enabled && len(s.Issuers) > 0 && !c.Dev {
		c.Fault("public.enabled", "cannot go with [[issuers]]: anyone could then publish here and be taken for you; run the test API under a name of its own")
	}
	names := map[string]bool{}
	for i := range s.Issuers {
		issuer, key := &s.Issuers[i], "issuers."+strconv.Itoa(i)
		c.UniqueName(key+".name", issuer.Name, names)
		if u, err := url.Parse(issuer.TokenURL); err != nil {
			c.Fault(key+".token_url", `is not a URL; write it as "https://issuer.example/api/bearer_token"`)
		} else if _, err := hashback.ClaimHost(u); err != nil {
			c.Fault(key+".token_url", "%s", config.Unprefixed(err))
		}
		if issuer.Draft != "" {
			draft, err := hashback.ParseDraft(issuer.Draft)
			if err != nil {
				c.Fault(key+".draft", "%v", err)
			}
			issuer.Draft = string(draft)
		}
	}
}

func (s *Caller) checkBroker(c *config.Checker) {
	const key = "broker.listen"
	switch path, unix := strings.CutPrefix(s.Broker.Listen, "unix:"); {
	case unix && path != "":
		c.Path(key, &path)
		s.Broker.Listen = "unix:" + path
	case s.Broker.Listen == "":
		if len(s.Issuers) > 0 {
			c.Fault(key, `is needed to hand out the issuers' tokens; add listen = "127.0.0.1:8446" under [broker]`)
		}
	case !config.Loopback(s.Broker.Listen):
		c.Fault(key, `would hand tokens to other machines; use "127.0.0.1:PORT" or "unix:PATH"`)
	default:
		c.Address(key, s.Broker.Listen)
	}
}
