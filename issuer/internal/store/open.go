package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
)

//go:embed migrations/*.sql
var migrations embed.FS

const sqliteFile = "issuer.db"

// ErrNewer is the error for a database that a later release has migrated.
var ErrNewer = errors.New("it was written by a newer release, and is left untouched; run that release, or restore a backup")

// Open opens the PostgreSQL database at postgresURL or, if that is empty, the
// SQLite one in dataDir. It brings the schema up to date.
func Open(ctx context.Context, postgresURL, dataDir string) (*Store, error) {
	open, place, name := openSQLite, dataDir, filepath.Join(dataDir, sqliteFile)
	if postgresURL != "" {
		open, place, name = openPostgres, postgresURL, "PostgreSQL"
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	db, err := open(ctx, place)
	if err != nil {
		if db != nil {
			_ = db.Close()
		}
		return nil, fmt.Errorf("opening the database: %w", err)
	}
	return &Store{db: db, name: name, writer: make(chan struct{}, 1)}, nil
}

func openSQLite(ctx context.Context, dataDir string) (*sql.DB, error) {
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return nil, fmt.Errorf("making data_dir: %w", err)
	}
	// SQLite gives its journal the mode of the main file, so that is made first.
	file := filepath.Join(dataDir, sqliteFile)
	f, err := os.OpenFile(file, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(f.Chmod(0o600), f.Close()); err != nil {
		return nil, err
	}
	db, err := sql.Open("sqlite", "file:"+(&url.URL{Path: file}).EscapedPath()+
		"?_pragma=busy_timeout(5000)&_pragma=secure_delete(1)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1) // Waiting in the pool is fair; SQLite's own wait is a poll.
	// Two processes can race to the first migration. The loser finds it done next time.
	for range 5 {
		err = migrate(ctx, goose.DialectSQLite3, db)
		if _, lost := errors.AsType[*sqlite.Error](err); !lost {
			break
		}
	}
	if err != nil {
		return db, fmt.Errorf("%s: %w", file, err)
	}
	return db, nil
}

// ParsePostgresURL checks a URL. Its error never quotes it, since it may hold a password.
func ParsePostgresURL(text string) (*pgx.ConnConfig, error) {
	cfg, err := pgx.ParseConfig(text)
	if err != nil {
		return nil, errors.New(`is not a usable PostgreSQL URL; write it as "postgres://user:password@host/database?sslmode=verify-full"`)
	}
	return cfg, nil
}

func openPostgres(ctx context.Context, text string) (*sql.DB, error) {
	cfg, err := ParsePostgresURL(text)
	if err != nil {
		return nil, err
	}
	if cfg.ConnectTimeout == 0 {
		cfg.ConnectTimeout = 5 * time.Second
	}
	db := stdlib.OpenDB(*cfg)
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	// Nodes that start together take turns. The lock goes with this transaction.
	turn, err := db.BeginTx(ctx, nil)
	if err != nil {
		return db, fmt.Errorf("%w; check state.postgres_url, and that the database exists", err)
	}
	defer func() { _ = turn.Rollback() }()
	if _, err := turn.ExecContext(ctx, `SELECT pg_advisory_xact_lock(hashtext('hashback migrations'))`); err != nil {
		return db, err
	}
	return db, migrate(ctx, goose.DialectPostgres, db)
}

func migrate(ctx context.Context, dialect goose.Dialect, db *sql.DB) error {
	files, _ := fs.Sub(migrations, "migrations") // The name is a constant.
	provider, err := goose.NewProvider(dialect, db, files, goose.WithTableName("hashback_migrations"))
	if err != nil {
		return err
	}
	found, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if found > known {
		return fmt.Errorf("its schema is version %d, and this release knows %d: %w", found, known, ErrNewer)
	}
	_, err = provider.Up(ctx)
	return err
}
