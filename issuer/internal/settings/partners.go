package settings

import (
	"strconv"

	"github.com/hashback/hashback/internal/config"
	"github.com/hashback/hashback/pkg/hashback"
)

// Partner is one [[partners]] table.
type Partner struct {
	Name string   `toml:"name"`
	URLs []string `toml:"urls"`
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
		s.Verifier.Partners = append(s.Verifier.Partners, hashback.Partner{Name: p.Name, URLs: p.URLs})
	}
}
