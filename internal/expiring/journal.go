package expiring

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/hashback/hashback/pkg/hashback"
)

// A record is a 16-byte id, then the second until which it is spent, big-endian.
const recordSize = 24

// A Journal is a replay store for one node that survives the death of its
// process. Each spend is written before it is acknowledged, but not synced: the
// kernel keeps it through kill -9, though not through a power cut.
//
// It appends to one of two files, and empties the other and changes over once
// all in that one has expired. So the files hold little more than is live.
type Journal struct {
	hashback.ReplayStore
	clock func() time.Time

	mu         sync.Mutex
	now, other *segment
}

type segment struct {
	*os.File
	size int64
	last int64 // the latest expiry in the file
}

// OpenJournal opens or makes the files path.0 and path.1, and loads what is
// still spent. size is as for hashback.NewMemoryReplayStore.
func OpenJournal(path string, size int, clock func() time.Time) (j *Journal, err error) {
	j = &Journal{ReplayStore: hashback.NewMemoryReplayStore(size, clock), clock: clock}
	if j.now, err = j.load(path + ".0"); err != nil {
		return nil, err
	}
	if j.other, err = j.load(path + ".1"); err != nil {
		_ = j.now.Close()
		return nil, err
	}
	if j.other.last > j.now.last {
		j.now, j.other = j.other, j.now
	}
	return j, nil
}

func (j *Journal) load(name string) (*segment, error) {
	f, err := os.OpenFile(name, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lock(f); err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("another process is using %s (%w); give each its own data_dir, "+
			"and share state through redis_url", name, err)
	}
	s, in := &segment{File: f}, bufio.NewReader(f)
	for record := make([]byte, recordSize); err == nil; {
		if _, err = io.ReadFull(in, record); err != nil {
			break
		}
		until := int64(binary.BigEndian.Uint64(record[16:]))
		s.size, s.last = s.size+recordSize, max(s.last, until)
		if until >= j.clock().Unix() {
			_, err = j.ReplayStore.Spend(context.Background(), [16]byte(record), time.Unix(until, 0))
		}
	}
	// A torn last record was never acknowledged, and the next one overwrites it.
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return s, nil
	}
	_ = f.Close()
	return nil, fmt.Errorf("reading %s: %w", name, err)
}

// Spend implements hashback.ReplayStore.
func (j *Journal) Spend(ctx context.Context, id [16]byte, until time.Time) (bool, error) {
	if first, err := j.ReplayStore.Spend(ctx, id, until); !first || err != nil {
		return false, err
	}
	var record [recordSize]byte
	copy(record[:], id[:])
	binary.BigEndian.PutUint64(record[16:], uint64(until.Unix()))

	j.mu.Lock()
	defer j.mu.Unlock()
	if j.now.size > 0 && j.other.last < j.clock().Unix() {
		if err := j.other.Truncate(0); err != nil {
			return false, err
		}
		j.now, j.other = &segment{File: j.other.File}, j.now
	}
	if _, err := j.now.WriteAt(record[:], j.now.size); err != nil {
		return false, err
	}
	j.now.size, j.now.last = j.now.size+recordSize, max(j.now.last, until.Unix())
	return true, nil
}

// Close syncs and closes the files.
func (j *Journal) Close() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return errors.Join(j.now.Sync(), j.other.Sync(), j.now.Close(), j.other.Close())
}
