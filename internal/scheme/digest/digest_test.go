package digest

import (
	"errors"
	"slices"
	"strings"
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
	"github.com/hashback/hashback/pkg/hashback"
)

func TestVectors(t *testing.T) {
	vectors := Vectors[[]struct {
		Credentials
		Source, Username, Password, Method, Userhash string
	}](t, "digest")
	for _, v := range vectors {
		v.Name = v.Username
		stored, userhashes := Store(v.Name, v.Realm, v.Password)
		c := Must(Parse(v.Header()))
		if s := (&Server{}); !s.Right(c, stored, v.Method, nil) || s.Right(c, stored, "PUT", nil) || !slices.Contains(userhashes, v.Userhash) {
			t.Error(v.Source, v.Algorithm)
		}
	}
	if len(vectors) == 0 {
		t.Fatal("no vectors")
	}
}

const (
	zeros = "00000000000000000000000000000000"
	rest  = `realm="r", nonce="n", uri="/", response="` + zeros + `"`
)

var names = map[string]string{
	`Digest username="a, \"b\" \\", ` + rest:                                         `a, "b" \`,
	"dIGEST  ,USERNAME = bob\t,, " + rest + `, qop="auth", nc="0000000A", cnonce=x,`: "bob",
	`Digest username="Zoë", algorithm="md5", ` + rest:                                "Zoë",
	"Digest username=\"Zo\xeb\", " + rest:                                            "Zoë",
	`Digest username*=utf-8'en'Zo%C3%AB, ` + rest:                                    "Zoë",
	`Digest username="AB12", userhash=TRUE, ` + rest:                                 "ab12",
	`Digest username="a", username="b", ` + rest:                                     "",
	`Digest username="a", username*=UTF-8''b, ` + rest:                               "",
	`Digest username*=UTF-8''a%0Ab, ` + rest:                                         "",
	`Digest username="a" ` + rest:                                                    "",
	`Digest ` + rest + `, username="a\`:                                              "",
	`Digest ` + rest:                                                                 "",
	`Digest username=a, algorithm=SHA-256, ` + rest:                                  "",
	`Digest username=a, algorithm=SHA-1, ` + rest:                                    "",
	`Digest username=a, algorithm=MD5-sess, ` + rest:                                 "",
	`Digest username=a, qop=auth, nc=1, cnonce=x, ` + rest:                           "",
	`Digest username=a, opaque="` + strings.Repeat("x", 4096) + `", ` + rest:         "",
}

func TestHeadersAsClientsWriteThem(t *testing.T) {
	for header, want := range names {
		if c, err := Parse(header); (err != nil) != (want == "") || err == nil && c.Name != want {
			t.Errorf("%.100s: got %+v, %v", header, c, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for header := range names {
		f.Add(header)
	}
	f.Fuzz(func(t *testing.T, header string) {
		c, err := Parse(header)
		if err != nil || len(c.Header()) > 4<<10 {
			return
		}
		if (&Server{}).Right(c, "", "GET", nil) {
			t.Fatal("an unknown name is right")
		}
		if c.QOP == "" {
			c.NC, c.CNonce = "", ""
		}
		if again, err := Parse(c.Header()); err != nil || *again != *c {
			t.Fatalf("%+v came back as %+v, %v", c, again, err)
		}
	})
}

func TestNoncesAndCounts(t *testing.T) {
	ctx, clock := t.Context(), NewClock()
	stored, _ := Store("bob", "r", "pw")
	for _, algorithm := range Algorithms {
		for _, qop := range []string{Auth, AuthInt} {
			s := &Server{Options{"r", []string{algorithm}, []string{qop}, false}, []byte("k"), hashback.NewMemoryReplayStore(0, clock.Now), clock.Now}
			a := Must(Respond(s.Challenges(false), "bob", "pw", "GET", "/"))
			c := Must(Parse(a.Header()))
			Check(t, s.Offers(c))
			if !s.Right(c, stored, "GET", nil) || s.Right(c, stored, "GET", []byte("changed")) != (qop == Auth) {
				t.Error(algorithm, qop, "is misjudged")
			}
			if info := s.Info(c, stored, []byte("reply")); !a.Confirms(info, []byte("reply")) || a.Confirms(s.Info(c, "", nil), nil) {
				t.Error(algorithm, qop, info)
			}
			for _, step := range []struct {
				qop, nc string
				want    error
			}{{qop, "0000000a", nil}, {qop, "00000001", nil}, {qop, "0000000A", ErrReplayed}, {"", "00000002", nil}, {"", "00000003", ErrReplayed}} {
				if c.QOP, c.NC = step.qop, step.nc; !errors.Is(s.Spend(ctx, c), step.want) {
					t.Errorf("%+v failed", step)
				}
			}
			for what, change := range map[string]func(*Credentials){
				"no qop": func(c *Credentials) { c.QOP = "" }, "another qop": func(c *Credentials) { c.QOP = "auth-conf" },
				"another realm":     func(c *Credentials) { c.Realm = "x" },
				"another algorithm": func(c *Credentials) { c.Algorithm = Algorithms[(slices.Index(Algorithms, algorithm)+1)%6] },
				"another's nonce":   func(c *Credentials) { c.Nonce = (&Server{Secret: []byte("x"), Clock: clock.Now}).newNonce() },
			} {
				other := a.Credentials
				if change(&other); s.Offers(&other) == nil {
					t.Error(what, "is accepted")
				}
			}
			if clock.Advance(NonceLife); !errors.Is(s.Spend(ctx, &a.Credentials), ErrStale) {
				t.Error("an old nonce is not stale")
			}
		}
	}
}
