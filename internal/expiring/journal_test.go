package expiring

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/hashback/hashback/internal/testenv"
)

func TestJournalKeepsWhatIsLiveInBoundedFiles(t *testing.T) {
	path, clock := filepath.Join(t.TempDir(), "spent"), NewClock()
	j := Must(OpenJournal(path, 0, clock.Now))
	if _, err := OpenJournal(path, 0, clock.Now); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Fatalf("a second open: %v", err)
	}
	for i := range 250 {
		clock.Advance(time.Second)
		Must(j.Spend(t.Context(), [16]byte{byte(i)}, clock.Now().Add(time.Duration(10+i%2*10)*time.Second)))
		if i%7 != 0 {
			continue
		}
		Check(t, j.Close())
		torn := Must(os.OpenFile(path+".0", os.O_APPEND|os.O_WRONLY, 0))
		if Must(torn.Stat()).Size()%recordSize == 0 {
			Must(torn.WriteString("torn"))
		}
		Check(t, torn.Close())
		j = Must(OpenJournal(path, 0, clock.Now))
		for old := range i + 1 {
			if live := i-old <= 10+old%2*10; Must(j.Seen(t.Context(), [16]byte{byte(old)}, time.Time{})) != live {
				t.Fatalf("at %d, value %d should be spent: %v", i, old, live)
			}
		}
	}
	Check(t, j.Close())
	if size := Must(os.Stat(path+".0")).Size() + Must(os.Stat(path+".1")).Size(); size > 60*recordSize {
		t.Errorf("the files hold %d bytes", size)
	}
	if first, err := j.Spend(t.Context(), [16]byte{0, 1}, clock.Now().Add(time.Minute)); first || err == nil {
		t.Error("a spend that was not written was acknowledged")
	}
}
