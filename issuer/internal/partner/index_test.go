package partner

import (
	"slices"
	"testing"

	"github.com/hashback/hashback/issuer/internal/settings"
)

func TestIndexGivesAFreedPlaceNothingOfItsLastPartner(t *testing.T) {
	x := newIndex(0)
	add := func(name string, urls ...string) { x.add(Partner{Partner: &settings.Partner{Name: name, URLs: urls}}) }
	add("old", "https://a.example/old/", "https://a.example/passed/*.txt")
	add("heir", "https://a.example/passed/")
	x.remove("old")
	x.remove("never")
	add("new", "https://a.example/new/")
	if x.named("old").Exists() || x.owner("https://a.example/old/").Exists() {
		t.Error("the removed partner's name or range leads to another")
	}
	if x.owner("https://a.example/passed/").Name != "heir" || x.owner("https://a.example/new/").Name != "new" {
		t.Error("a range has the wrong owner")
	}
	if len(x.list) != 3 || len(slices.Collect(x.all())) != 2 {
		t.Errorf("%d places", len(x.list))
	}
}
