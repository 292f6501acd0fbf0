package partner

import (
	"cmp"
	"encoding/json"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/hashback/hashback/internal/digest"
	"github.com/hashback/hashback/issuer/internal/settings"
)

// An index finds the partners of one source by name and by range.
//
// Objects for 100,000 partners would take much memory, and slow the garbage collector.
// So names and URLs lie in one text. The rest of a partner is its terms, which are
// kept once for all who have the same.
type index struct {
	text            *strings.Builder
	terms           []Partner // The first is nobody's.
	byName, byRange map[digest.Key]place
	byTerms         map[digest.Key]uint32
	removed         int // partners whose text is still there
}

// A place says where a partner is in an index. The zero place is nobody's.
type place struct {
	start         int
	length, terms uint32
}

// separator comes before each URL in the text. No UTF-8 has it.
const separator = "\xff"

func newIndex() *index {
	return &index{text: &strings.Builder{}, terms: make([]Partner, 1),
		byName: map[digest.Key]place{}, byRange: map[digest.Key]place{}, byTerms: map[digest.Key]uint32{}}
}

func find(in map[digest.Key]place, text string) place {
	if len(in) == 0 {
		return place{} // Most issuers have only one source.
	}
	return in[digest.Of(text)]
}

func (x *index) has(name string) bool { return find(x.byName, name) != place{} }

func (x *index) suspended(name string) bool { return x.terms[find(x.byName, name).terms].Suspended }

func (x *index) named(name string) Partner { return x.at(find(x.byName, name)) }

func (x *index) owner(prefix string) Partner { return x.at(find(x.byRange, prefix)) }

func (x *index) line(where place) string { return x.text.String()[where.start:][:where.length] }

func (x *index) at(where place) Partner {
	p := x.terms[where.terms]
	if !p.Exists() {
		return p
	}
	// With room for the usual two fields, a look-up makes one allocation.
	made := &struct {
		settings.Partner
		room [2]string
	}{Partner: *p.Partner}
	fields := made.room[:0]
	for field := range strings.SplitSeq(x.line(where), separator) {
		fields = append(fields, field)
	}
	made.Name, made.URLs, p.Partner = fields[0], fields[1:], &made.Partner
	return p
}

// appendNames adds the partners' names, in no order.
func (x *index) appendNames(names []string) []string {
	for _, where := range x.byName {
		name, _, _ := strings.Cut(x.line(where), separator)
		names = append(names, name)
	}
	return names
}

// all yields the partners in the order of their adding.
func (x *index) all() iter.Seq[Partner] {
	return func(yield func(Partner) bool) {
		for _, where := range slices.SortedFunc(maps.Values(x.byName), func(a, b place) int { return cmp.Compare(a.start, b.start) }) {
			if !yield(x.at(where)) {
				return
			}
		}
	}
}

// add takes a partner whose name is not in the index.
func (x *index) add(p Partner) {
	start := x.text.Len()
	x.text.WriteString(strings.Join(append([]string{p.Name}, p.URLs...), separator))
	where := place{start, uint32(x.text.Len() - start), x.termsOf(p)}
	x.byName[digest.Of(p.Name)] = where
	for _, prefix := range p.Prefixes() {
		x.byRange[digest.Of(prefix)] = where
	}
}

func (x *index) termsOf(p Partner) uint32 {
	p.Partner = new(*p.Partner)
	p.Name, p.URLs = "", nil
	text, err := json.Marshal(p)
	key := digest.Of(string(text))
	if i := x.byTerms[key]; i != 0 && err == nil {
		return i
	}
	x.byTerms[key], x.terms = uint32(len(x.terms)), append(x.terms, p)
	return x.byTerms[key]
}

func (x *index) remove(name string) {
	where := find(x.byName, name)
	if where == (place{}) {
		return
	}
	for _, prefix := range x.at(where).Prefixes() {
		if key := digest.Of(prefix); x.byRange[key] == where { // It may have passed to another already.
			delete(x.byRange, key)
		}
	}
	delete(x.byName, digest.Of(name))
	// The text and terms of those who have gone are dropped once they are the greater part.
	// Look-ups wait for that, but it takes as many changes as there are partners to come round.
	// The order of adding keeps a range that has passed on with its new owner.
	if x.removed++; x.removed > len(x.byName) {
		fresh := newIndex()
		for p := range x.all() {
			fresh.add(p)
		}
		*x = *fresh
	}
}
