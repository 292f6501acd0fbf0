package testenv

import (
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"testing"

	"golang.org/x/net/dns/dnsmessage"
)

// An Answerer gets a name with its final dot, and whether IPv6 is wanted.
type Answerer func(name string, v6 bool) []netip.Addr

// DNS serves answers on loopback, over UDP and TCP, and returns its address.
func DNS(t testing.TB, answer Answerer) string {
	address := Loopback(FreePorts(1))
	udp, tcp := Must(net.ListenPacket("udp", address)), Must(net.Listen("tcp", address))
	t.Cleanup(func() { _, _ = udp.Close(), tcp.Close() })
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := udp.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = udp.WriteTo(answer.reply(buf[:n]), from)
		}
	}()
	go func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			var size uint16
			_ = binary.Read(conn, binary.BigEndian, &size)
			query, _ := io.ReadAll(io.LimitReader(conn, int64(size)))
			reply := answer.reply(query)
			_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
			_ = conn.Close()
		}
	}()
	return address
}

func (answer Answerer) reply(query []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(query) != nil || len(m.Questions) != 1 {
		return nil
	}
	q := m.Questions[0]
	m.Response, m.Authoritative, m.Additionals = true, true, nil
	if q.Type != dnsmessage.TypeA && q.Type != dnsmessage.TypeAAAA {
		return Must(m.Pack())
	}
	for _, addr := range answer(q.Name.String(), q.Type == dnsmessage.TypeAAAA) {
		record := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}}
		if addr.Is4() {
			record.Body = &dnsmessage.AResource{A: addr.As4()}
		} else {
			record.Body = &dnsmessage.AAAAResource{AAAA: addr.As16()}
		}
		m.Answers = append(m.Answers, record)
	}
	return Must(m.Pack())
}
