-- +goose Up
CREATE TABLE accounts (
    name       TEXT NOT NULL,
    scheme     TEXT NOT NULL,
    secret     TEXT NOT NULL,
    -- For pwh, the client scheme within the secret.
    kind       TEXT NOT NULL,
    -- The realm or service that the secret depends on.
    realm      TEXT NOT NULL,
    registered BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (scheme, name)
);
CREATE INDEX accounts_by_name ON accounts (name);

-- Digest's userhashes.
CREATE TABLE aliases (
    scheme TEXT NOT NULL,
    alias  TEXT NOT NULL,
    name   TEXT NOT NULL,
    PRIMARY KEY (scheme, alias)
);
