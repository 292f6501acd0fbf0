-- Each migration runs as it stands on both SQLite and PostgreSQL. Times are
-- seconds since 1970. A released migration never changes.

-- +goose Up
CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

-- A writer raises its counter first. That puts writers in order, and tells the
-- other nodes what to read again.
CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('keys', 0), ('revocations', 0), ('accounts', 0);

CREATE TABLE signing_keys (
    kid          TEXT PRIMARY KEY,
    algorithm    TEXT NOT NULL,
    private_key  TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    activated_at BIGINT NOT NULL,
    retired_at   BIGINT NOT NULL,
    lifetime     BIGINT NOT NULL
);

CREATE TABLE revocations (
    jti        TEXT PRIMARY KEY,
    quota      TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    counter    BIGINT NOT NULL
);
CREATE INDEX revocations_by_quota ON revocations (quota);
CREATE INDEX revocations_by_expiry ON revocations (expires_at);
CREATE INDEX revocations_by_counter ON revocations (counter);
