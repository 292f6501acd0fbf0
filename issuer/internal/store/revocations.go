package store

import (
	"context"
	"database/sql"
)

// A Revocation ends one token early.
type Revocation struct {
	ID      string
	Expires int64
}

// A Quota bounds the rows that carry its name.
type Quota struct {
	Name string
	Size int
}

// Revoke stores r durably, and drops revocations that expired before a time.
// Revoking twice is no error.
func (s *Store) Revoke(ctx context.Context, r Revocation, quota Quota, dropBefore int64) error {
	return s.write(ctx, "revocations", func(ctx context.Context, tx *sql.Tx, count int64) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM revocations WHERE expires_at < $1`, dropBefore); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO revocations (jti, quota, expires_at, counter) VALUES ($1, $2, $3, $4)
			ON CONFLICT DO NOTHING`, r.ID, quota.Name, r.Expires, count)
		if err != nil {
			return err
		}
		var used int
		err = tx.QueryRowContext(ctx, `SELECT count(*) FROM revocations WHERE quota = $1`, quota.Name).Scan(&used)
		if err == nil && used > quota.Size {
			return ErrFull
		}
		return err
	})
}

// Revocations returns those stored since Counters.Revocations had a value.
func (s *Store) Revocations(ctx context.Context, since int64) ([]Revocation, error) {
	return list(ctx, s.db, func(r *Revocation) []any { return []any{&r.ID, &r.Expires} },
		`SELECT jti, expires_at FROM revocations WHERE counter > $1`, since)
}
