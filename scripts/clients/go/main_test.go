package main

import (
	"testing"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestVectors(t *testing.T) {
	tried := 0
	for _, v := range ReadVectors(t).Claims {
		if v.Version == "BILLPG_DRAFT_4.2" {
			if header, hash := prove(v.Host, v.Now, v.Unus, v.URL); header != v.Header || hash != v.Hash {
				t.Errorf("%s: %s, %s", v.Name, header, hash)
			}
			tried++
		}
	}
	if tried == 0 {
		t.Error("no vectors")
	}
}
