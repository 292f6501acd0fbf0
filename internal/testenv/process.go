package testenv

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"
)

// A Process is a program that a test started, and that ends with the test.
type Process struct {
	*exec.Cmd
	done chan struct{}

	mu  sync.Mutex
	out bytes.Buffer
}

// Start runs cmd in the background.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p, p, time.Second
	Check(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.done)
	}()
	t.Cleanup(func() {
		p.Stop(syscall.SIGTERM)
		if log := p.Log(); t.Failed() {
			t.Logf("%s:\n%s", cmd.Path, log[max(0, len(log)-3000):])
		}
	})
	return p
}

func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.out.Write(b)
}

// Log returns what the process has printed.
func (p *Process) Log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.out.String()
}

// Await waits until ok holds, and fails if the process ends first.
func (p *Process) Await(t testing.TB, what string, ok func() bool) *Process {
	t.Helper()
	Eventually(t, what, func() bool {
		select {
		case <-p.done:
			if !ok() {
				t.Fatalf("%s ended before %s", p.Path, what)
			}
		default:
		}
		return ok()
	})
	return p
}

// AwaitLog waits until the process has printed text.
func (p *Process) AwaitLog(t testing.TB, text string) *Process {
	t.Helper()
	return p.Await(t, text, func() bool { return bytes.Contains([]byte(p.Log()), []byte(text)) })
}

// AwaitPort waits until a port on 127.0.0.1 takes connections.
func (p *Process) AwaitPort(t testing.TB, port int) *Process {
	t.Helper()
	return p.Await(t, "its port", func() bool {
		conn, err := net.Dial("tcp", Loopback(port))
		return err == nil && conn.Close() == nil
	})
}

// Stop sends a signal, waits for the end, and returns the exit status.
func (p *Process) Stop(signal os.Signal) int {
	_ = p.Process.Signal(signal)
	select {
	case <-p.done:
	case <-time.After(20 * time.Second):
		_ = p.Process.Kill()
		<-p.done
	}
	return p.ProcessState.ExitCode()
}
