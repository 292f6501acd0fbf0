package testenv

import (
	"net"
	"net/netip"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// DNS serves answers on loopback, and returns its address. answer gets a name
// with its final dot, and whether IPv6 is wanted.
func DNS(t testing.TB, answer func(name string, v6 bool) []netip.Addr) string {
	conn := Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(buf[:n]) != nil || len(m.Questions) != 1 {
				continue
			}
			q := m.Questions[0]
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			for _, addr := range answer(q.Name.String(), q.Type == dnsmessage.TypeAAAA) {
				record := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}}
				if addr.Is4() {
					record.Body = &dnsmessage.AResource{A: addr.As4()}
				} else {
					record.Body = &dnsmessage.AAAAResource{AAAA: addr.As16()}
				}
				m.Answers = append(m.Answers, record)
			}
			_, _ = conn.WriteTo(Must(m.Pack()), from)
		}
	}()
	return conn.LocalAddr().String()
}
