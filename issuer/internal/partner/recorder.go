package partner

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashback/hashback/internal/digest"
	"github.com/hashback/hashback/internal/timing"
	"github.com/hashback/hashback/issuer/internal/store"
)

// Every flushEvery, the activity of up to flushSize partners is written.
const (
	flushEvery = 2 * time.Second
	flushSize  = 200
)

// A Recorder tells the database, off the request, what this node knows of
// partners: how their exchanges went, and who is in the file.
type Recorder struct {
	DB    *store.Store
	Clock func() time.Time

	mu sync.Mutex
	// Each holds at most one entry for each partner.
	failures map[string]store.Activity
	// Every exchange adds to successes, so as in an index there are no pointers.
	// waiting has their names, a line each, oldest first.
	successes map[digest.Key]int64
	waiting   bytes.Buffer

	fileMu sync.Mutex
	file   *File
	gone   []string
	noted  bool
}

// Succeeded notes that a partner got a token.
func (r *Recorder) Succeeded(name string) {
	key, now := digest.Of(name), r.Clock().Unix()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.successes == nil {
		r.successes = map[digest.Key]int64{}
	}
	before := len(r.successes)
	if r.successes[key] = now; len(r.successes) > before {
		r.waiting.WriteString(name + "\n")
	}
}

// Failed notes that a claim which named a partner was refused.
func (r *Recorder) Failed(name, why string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failures == nil {
		r.failures = map[string]store.Activity{}
	}
	r.failures[name] = store.Activity{Name: name, LastFailure: r.Clock().Unix(), Failure: why}
}

// SetFile ends the tokens of partners that have left the file or come into it.
// If the database fails, Run tries again.
func (r *Recorder) SetFile(ctx context.Context, f *File) error {
	r.fileMu.Lock()
	if r.file != nil {
		// Another node may have noted their going, but this one has issued tokens since.
		for _, name := range r.file.enabled() {
			if !f.named(name).Active() {
				r.gone = append(r.gone, name)
			}
		}
	}
	r.file, r.noted = f, false
	r.fileMu.Unlock()
	return r.noteFile(ctx)
}

func (r *Recorder) noteFile(ctx context.Context) error {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if r.noted || r.file == nil {
		return nil
	}
	err := r.DB.NoteFilePartners(ctx, r.file.enabled(), r.gone, r.Clock())
	if r.noted = err == nil; r.noted {
		r.gone = nil
	}
	return err
}

// Run writes until ctx ends, and once more then. A database that takes no writes shows in /readyz.
func (r *Recorder) Run(ctx context.Context) {
	write := func() {
		_ = r.noteFile(context.WithoutCancel(ctx))
		r.flush(context.WithoutCancel(ctx))
	}
	timing.Every(ctx, flushEvery, write)
	write()
}

// flush takes failures first, since they are what an operator is looking for.
func (r *Recorder) flush(ctx context.Context) {
	batch := map[string]store.Activity{}
	r.mu.Lock()
	for name, a := range r.failures {
		if len(batch) == flushSize {
			break
		}
		a.LastSuccess = r.successes[digest.Of(name)]
		batch[name] = a
		delete(r.failures, name)
	}
	for len(batch) < flushSize && r.waiting.Len() > 0 {
		line, _ := r.waiting.ReadString('\n') // Each line is whole.
		name := strings.TrimSuffix(line, "\n")
		a, key := batch[name], digest.Of(name)
		a.Name, a.LastSuccess = name, r.successes[key]
		batch[name] = a
		delete(r.successes, key)
	}
	r.mu.Unlock()
	if len(batch) > 0 {
		_ = r.DB.NoteActivity(ctx, slices.Collect(maps.Values(batch))) // If it is lost, the log still has it.
	}
}
