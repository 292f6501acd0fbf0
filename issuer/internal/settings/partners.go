package settings

import (
	"encoding/base64"
	"encoding/hex"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/issuer/internal/token"
	"github.com/hashback/hashback/pkg/hashback"
)

// Partner is one [[partners]] table.
type Partner struct {
	Name     string          `toml:"name"`
	URLs     []string        `toml:"urls"`
	Scopes   []string        `toml:"scopes"`
	Audience string          `toml:"audience"`
	Lifetime config.Duration `toml:"lifetime"`
	Networks []string        `toml:"networks"`
	Pins     []string        `toml:"pins"`
}

func (s *Issuer) checkPartners(c *config.Checker) {
	names := make(map[string]bool, len(s.Partners))
	owners := make(map[string]int, len(s.Partners))
	for i := range s.Partners {
		p, key := &s.Partners[i], "partners."+strconv.Itoa(i)
		c.UniqueName(key+".name", p.Name, names)
		s.checkGrant(c, key, p)
		if len(p.URLs) == 0 {
			c.Fault(key+".urls", `is required; add urls = ["https://partner.example/hashback/"]`)
		}
		for j, text := range p.URLs {
			r, err := hashback.ParseRange(text)
			if err != nil {
				c.Fault(key+".urls."+strconv.Itoa(j), "%v", err)
			} else if other, taken := owners[r.Prefix()]; taken && other != i {
				c.Fault(key+".urls."+strconv.Itoa(j), "%s already belongs to %s; give each partner a folder of its own",
					r, s.Partners[other].Name)
			}
			owners[r.Prefix()] = i
		}
		s.Verifier.Partners = append(s.Verifier.Partners, hashback.Partner{
			Name: p.Name, URLs: p.URLs, Networks: c.Networks(key+".networks", p.Networks), Pins: pins(c, key+".pins", p.Pins),
		})
	}
}

// scopeName is RFC 6749's scope-token.
var scopeName = regexp.MustCompile(`^[!#-\[\]-~]+$`)

// checkGrant checks what a partner's tokens carry. The bounds keep a token small
// enough for a header, and for introspection's body.
func (s *Issuer) checkGrant(c *config.Checker, key string, p *Partner) {
	for i, scope := range p.Scopes {
		if !scopeName.MatchString(scope) {
			c.Fault(key+".scopes."+strconv.Itoa(i), `%q is not a scope; give each its own quotes, with no spaces, as ["read", "write"]`, scope)
		}
	}
	if len(strings.Join(p.Scopes, " "))+len(p.Audience) > 1500 {
		c.Fault(key+".scopes", "and audience come to more than 1,500 bytes; use fewer or shorter names")
	}
	if p.Audience == token.TestAudience {
		c.Fault(key+".audience", "%q is for tokens that anyone can get; name your API, or leave it out for public_url", p.Audience)
	}
	if p.Lifetime != (config.Duration{}) {
		c.Duration(key+".lifetime", p.Lifetime, time.Second, longestLifetime)
		s.Keys.Lifetime = max(s.Keys.Lifetime, p.Lifetime.Duration)
	}
}

// pins reads SHA-256 hashes in base64, also as curl writes them, or in hex.
func pins(c *config.Checker, key string, texts []string) (all [][32]byte) {
	for i, text := range texts {
		text = strings.TrimSpace(text)
		pin, err := hex.DecodeString(strings.ReplaceAll(text, ":", ""))
		if err != nil {
			pin, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(text, "sha256//"))
		}
		if err != nil || len(pin) != 32 {
			c.Fault(key+"."+strconv.Itoa(i), "is not a SHA-256 hash in base64 or hex; make one with: openssl x509 -in cert.pem "+
				"-pubkey -noout | openssl pkey -pubin -outform der | openssl dgst -sha256 -binary | openssl base64")
			continue
		}
		all = append(all, [32]byte(pin))
	}
	return all
}
