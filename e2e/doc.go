// Package e2e tests the real binaries over real TLS, on loopback.
package e2e
