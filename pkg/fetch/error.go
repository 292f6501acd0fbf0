package fetch

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"
)

// The values of Error.Code.
const (
	CodeBadURL         = "bad_url"
	CodeAddressRefused = "address_refused"
	CodeDNS            = "fetch_dns"
	CodeConnect        = "fetch_connect"
	CodeTLS            = "fetch_tls"
	CodeTimeout        = "fetch_timeout"
	CodeRedirect       = "fetch_redirect"
	CodeStatus         = "fetch_status"
	CodeBadBody        = "bad_body"
	CodeRateLimited    = "rate_limited"
	CodeUnavailable    = "unavailable"
)

// An Error says why a fetch failed.
type Error struct {
	Code string
	// Detail is advice that is safe to show to whoever chose the URL: it never
	// holds the body, an address or the resolver. The wrapped error may.
	Detail string
	// RetryAfter is set with CodeRateLimited and CodeUnavailable.
	RetryAfter time.Duration
	// Response is set with CodeRedirect, CodeStatus and CodeBadBody. Its body
	// may be cut short.
	Response *Response

	cause error
}

func (e *Error) Error() string { return e.Code + ": " + e.Detail }

func (e *Error) Unwrap() error { return e.cause }

// explain is the one place where a network failure becomes advice.
func (c *Client) explain(ctx context.Context, host string, err error) error {
	if v, ok := errors.AsType[veto](err); ok {
		return v.error
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	say := func(code, format string, args ...any) error {
		return &Error{Code: code, Detail: fmt.Sprintf(format, args...), cause: err}
	}
	_, dns := errors.AsType[*net.DNSError](err)
	_, handshake := errors.AsType[handshakeError](err)
	op, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, errReserved):
		return say(CodeAddressRefused, "%s has a private or reserved address, which this server does not call. "+
			"Use a public host, or ask the operator to allow your network.", host)
	case dns:
		return say(CodeDNS, "The name %s could not be resolved. Check its spelling and its public A or AAAA record.", host)
	case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return say(CodeTimeout, "%s did not send a whole reply within %s. Check that no firewall drops the "+
			"connection, and that your server can answer while your own request is waiting.", host, c.timeout)
	case handshake:
		return say(CodeTLS, "TLS with %s failed: %s.", host, tlsAdvice(err))
	case op != nil && op.Op == "dial":
		return say(CodeConnect, "No connection to %s could be made. Check that the server is up and the port is open.", host)
	case strings.Contains(err.Error(), "headers exceeded"): // net/http has no type for it.
		return say(CodeStatus, "%s sent more than 16 KiB of response headers. Send fewer.", host)
	}
	return say(CodeConnect, "%s closed the connection early or did not speak HTTP/1.1. Check its log, and try again.", host)
}

func tlsAdvice(err error) string {
	if errors.Is(err, errPin) {
		return "its public key is not one of those pinned for it. If the key has changed, send the operator the new pin"
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return "the port does not speak TLS. Serve https on it, not plain http"
	}
	bad, ok := errors.AsType[*tls.CertificateVerificationError](err)
	if !ok {
		return "the handshake broke off. Offer TLS 1.2 or later for this name, and ask for no client certificate"
	}
	chain := bad.UnverifiedCertificates
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		if time.Now().Before(invalid.Cert.NotBefore) {
			return "its certificate is not valid yet. Check the clock of the machine that made it"
		}
		return "its certificate expired on " + invalid.Cert.NotAfter.UTC().Format(time.DateOnly) + ". Renew it"
	}
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return "its certificate is for another name. Add this name to the certificate"
	}
	switch {
	case bytes.Equal(chain[0].RawIssuer, chain[0].RawSubject):
		return "its certificate is self-signed. Get one from a public CA, or ask the operator to pin your key"
	case len(chain) == 1:
		return "its certificate came without its intermediate, or from a CA that is not trusted here. " +
			"Serve the full chain (fullchain.pem)"
	}
	return "its certificate chain does not lead to a trusted CA. Get a certificate from a public CA"
}

func statusError(host string, resp *Response) error {
	code, advice := CodeStatus, "Serve the file with status 200."
	switch status := resp.Status; {
	case status/100 == 3 && resp.Header.Get("Location") != "":
		code = CodeRedirect
		advice = "It redirects to " + redirectHost(host, resp.Header.Get("Location")) +
			", and redirects are never followed. Name the final URL."
	case status == http.StatusNotFound, status == http.StatusGone:
		advice = "Publish the file before you send the request, under exactly that name."
		if age, err := strconv.ParseUint(resp.Header.Get("Age"), 10, 32); err == nil {
			advice += fmt.Sprintf(" The reply came from a CDN or cache (Age: %d): use a new name each time, "+
				"or turn off caching for this folder.", age)
		}
	case status == http.StatusForbidden, status == http.StatusUnauthorized:
		advice = "A firewall, bot filter or login may be blocking the fetch, or the web server cannot read the file. " +
			"Anyone must be able to GET it."
	}
	return &Error{Code: code, Response: resp, Detail: fmt.Sprintf("%s answered %d. %s", host, resp.Status, advice)}
}

// redirectHost names a redirect's host, unless it is an address or no name at all.
func redirectHost(from, location string) string {
	u, err := url.Parse(location)
	if err == nil && u.Host == "" {
		return "another path on " + from
	}
	if err == nil && len(u.Host) <= 260 {
		if _, to, err := parseTarget(Request{URL: "https://" + u.Host}); err == nil {
			return to.host
		}
	}
	return "another host"
}
