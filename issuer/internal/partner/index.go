package partner

import (
	"iter"

	"github.com/hashback/hashback/internal/digest"
)

// An index finds the partners of one source by name and by range.
//
// Its maps hold no pointers. The garbage collector would follow those in random
// order, which is slow when there are 100,000.
type index struct {
	list            []Partner // The first is nobody, and so is each free place.
	free            []int32
	byName, byRange map[digest.Key]int32
}

func newIndex(room int) *index {
	return &index{list: make([]Partner, 1, room+1), byName: make(map[digest.Key]int32, room), byRange: make(map[digest.Key]int32, room)}
}

func (x *index) named(name string) Partner { return x.find(x.byName, name) }

func (x *index) owner(prefix string) Partner { return x.find(x.byRange, prefix) }

func (x *index) find(in map[digest.Key]int32, text string) Partner {
	if len(in) == 0 {
		return Partner{} // Most issuers have only one source.
	}
	return x.list[in[digest.Of(text)]]
}

func (x *index) all() iter.Seq[Partner] {
	return func(yield func(Partner) bool) {
		for _, p := range x.list {
			if p.Exists() && !yield(p) {
				return
			}
		}
	}
}

// add takes a partner whose name is not in the index.
func (x *index) add(p Partner) {
	i := int32(len(x.list))
	if n := len(x.free); n > 0 {
		i, x.free = x.free[n-1], x.free[:n-1]
		x.list[i] = p
	} else {
		x.list = append(x.list, p)
	}
	x.byName[digest.Of(p.Name)] = i
	for _, prefix := range p.Prefixes() {
		x.byRange[digest.Of(prefix)] = i
	}
}

func (x *index) remove(name string) {
	i := x.byName[digest.Of(name)]
	if i == 0 {
		return
	}
	for _, prefix := range x.list[i].Prefixes() {
		if key := digest.Of(prefix); x.byRange[key] == i { // It may have passed to another already.
			delete(x.byRange, key)
		}
	}
	delete(x.byName, digest.Of(name))
	x.list[i], x.free = Partner{}, append(x.free, i)
}
