package store

import "context"

// Keep stores value under name unless one is there, and returns the one that is.
func (s *Store) Keep(ctx context.Context, name, value string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err := s.db.ExecContext(ctx, `INSERT INTO meta (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING`, name, value)
	if err != nil {
		return "", err
	}
	err = s.db.QueryRowContext(ctx, `SELECT value FROM meta WHERE name = $1`, name).Scan(&value)
	return value, err
}

// Mark implements expiring.Marks.
func (s *Store) Mark(ctx context.Context, name string) error {
	_, err := s.Keep(ctx, "mark "+name, "")
	return err
}

// Marked implements expiring.Marks.
func (s *Store) Marked(ctx context.Context, name string) (bool, error) {
	found, err := list(ctx, s.db, func(v *string) []any { return []any{v} }, `SELECT value FROM meta WHERE name = $1`, "mark "+name)
	return len(found) > 0, err
}
