package settings

import (
	"encoding/base64"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/pkg/hashback"
)

// Partner is one [[partners]] table.
type Partner struct {
	Name     string   `toml:"name"`
	URLs     []string `toml:"urls"`
	Networks []string `toml:"networks"`
	Pins     []string `toml:"pins"`
}

func (s *Issuer) checkPartners(c *config.Checker) {
	names := make(map[string]bool, len(s.Partners))
	owners := make(map[string]int, len(s.Partners))
	for i := range s.Partners {
		p, key := &s.Partners[i], "partners."+strconv.Itoa(i)
		c.UniqueName(key+".name", p.Name, names)
		if len(p.URLs) == 0 {
			c.Fault(key+".urls", `is required; add urls = ["https://partner.example/hashback/"]`)
		}
		for j, text := range p.URLs {
			r, err := hashback.ParseRange(text)
			if err != nil {
				c.Fault(key+".urls."+strconv.Itoa(j), "%v", err)
			} else if other, taken := owners[r.String()]; taken && other != i {
				c.Fault(key+".urls."+strconv.Itoa(j), "%s already belongs to %s; give each partner a folder of its own",
					r, s.Partners[other].Name)
			}
			owners[r.String()] = i
		}
		s.Verifier.Partners = append(s.Verifier.Partners, hashback.Partner{
			Name: p.Name, URLs: p.URLs, Networks: c.Networks(key+".networks", p.Networks), Pins: pins(c, key+".pins", p.Pins),
		})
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
