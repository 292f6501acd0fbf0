// Package store keeps the issuer's durable state, with the same SQL on SQLite
// and PostgreSQL.
package store

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// timeout bounds each call, so that a dead database fails requests rather than holds them.
const timeout = 3 * time.Second

// ErrFull is the error of a write that would exceed its quota.
var ErrFull = errors.New("the database holds as many of these as it may")

// A Store is an open database.
type Store struct {
	db   *sql.DB
	name string
	// writer admits one write at a time, so that a flood of them leaves
	// connections for reads.
	writer chan struct{}
}

// String says which database this is, with no password.
func (s *Store) String() string { return s.name }

// Close closes the database.
func (s *Store) Close() error { return s.db.Close() }

// write runs change in a transaction that has raised one of the counters, and
// so excludes all others that raise it, on any node.
func (s *Store) write(ctx context.Context, counter string, change func(ctx context.Context, tx *sql.Tx, count int64) error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	select {
	case s.writer <- struct{}{}:
		defer func() { <-s.writer }()
	case <-ctx.Done():
		return ctx.Err()
	}
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	var count int64
	err = tx.QueryRowContext(ctx, `UPDATE counters SET value = value + 1 WHERE name = $1 RETURNING value`, counter).Scan(&count)
	if err == nil {
		err = change(ctx, tx, count)
	}
	if err != nil {
		return err
	}
	return tx.Commit()
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// list runs a query. columns returns where a row's values go.
func list[T any](ctx context.Context, q querier, columns func(*T) []any, query string, args ...any) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var all []T
	for rows.Next() {
		var item T
		if err := rows.Scan(columns(&item)...); err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, rows.Err()
}

// Counters change whenever what they are named for does.
type Counters struct{ Keys, Revocations, Accounts int64 }

// Counters is cheap enough to poll.
func (s *Store) Counters(ctx context.Context) (c Counters, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err = s.db.QueryRowContext(ctx, `SELECT k.value, r.value, a.value FROM counters k, counters r, counters a
		WHERE k.name = 'keys' AND r.name = 'revocations' AND a.name = 'accounts'`).Scan(&c.Keys, &c.Revocations, &c.Accounts)
	return c, err
}
