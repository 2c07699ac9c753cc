package harness

import (
	"net/http"
	"slices"
	"testing"
)

// Member is a `txbus serve` with health checks, which a test restarts as a deploy script would.
type Member struct {
	*Process
	// HTTP is the address of its health checks.
	HTTP string

	t       testing.TB
	program string
	args    []string
}

// StartMember runs `txbus serve` with health checks. Program is the build of txbus.
func StartMember(t testing.TB, program string, args ...string) *Member {
	t.Helper()
	m := &Member{t: t, program: program, HTTP: Address(Port(t))}
	m.args = slices.Concat([]string{"serve", "--http", m.HTTP}, args)
	m.Revive()
	return m
}

// Revive starts it again, once it has exited.
func (m *Member) Revive() {
	m.t.Helper()
	m.Process = Start(m.t, m.program, m.args...)
}

// Ready reports whether /readyz says so.
func (m *Member) Ready() bool {
	request, err := http.NewRequestWithContext(m.t.Context(), http.MethodGet, "http://"+m.HTTP+"/readyz", nil)
	if err != nil {
		m.t.Fatal(err)
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return false
	}
	_ = response.Body.Close()
	return response.StatusCode == http.StatusOK
}

// AwaitReady waits until all are.
func AwaitReady(t testing.TB, members ...*Member) {
	t.Helper()
	patience := Patience
	if _, large := t.(*testing.B); large {
		patience = benchTime
	}
	within(t, patience, "/readyz", func() bool { return !slices.ContainsFunc(members, func(m *Member) bool { return !m.Ready() }) })
}

// Roll restarts each in turn, and waits before each restart until all are ready.
func Roll(t testing.TB, members ...*Member) {
	t.Helper()
	for _, m := range members {
		AwaitReady(t, members...)
		m.Stop()
		m.Revive()
	}
	AwaitReady(t, members...)
}
