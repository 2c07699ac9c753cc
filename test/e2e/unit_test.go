package e2e

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

// The unit runs with its own command line, and the settings that its comment gives. Only addresses and the password differ.
func TestSystemdUnitWithThePermissionsExample(t *testing.T) {
	t.Parallel()
	unit := string(must(os.ReadFile(harness.Root() + "/packaging/txbus.service")))
	for _, setting := range []string{"Restart=always", "StartLimitIntervalSec=0"} {
		if !strings.Contains(unit, "\n"+setting+"\n") {
			t.Errorf("without %s, systemd would leave the service down after some ends", setting)
		}
	}
	monitor, page := harness.Address(harness.Port(t)), harness.Address(harness.Port(t))
	url, as := startWithRoles(t, false, "http: "+monitor+"\njetstream { sync_interval: always, store_dir: \""+t.TempDir()+"\" }")
	local := map[string]string{"NATS_URL": url, "NATS_PASSWORD": secret, "TXBUS_NATS_MONITOR": "http://" + monitor}
	var env []string
	for _, m := range regexp.MustCompile(`(?m)^(?:#   |Environment=)(\w+)=(.*)$`).FindAllStringSubmatch(unit, -1) {
		if value, differs := local[m[1]]; differs {
			m[2] = value
		}
		if strings.Contains(m[2], "example.com") {
			t.Fatalf("%s has no counterpart on loopback", m[1])
		}
		env = append(env, m[1]+"="+m[2])
	}
	command := regexp.MustCompile(`(?m)^ExecStart=\S+/txbus (.*)$`).FindStringSubmatch(unit)[1]
	start := func() *harness.Process {
		p := harness.Command(t, "txbus", strings.Fields(strings.Replace(command, "127.0.0.1:4280", page, 1))...)
		p.Cmd.Env = env
		p.Start()
		harness.Eventually(t, "the service to start", func() bool { return p.Exited() || strings.Contains(p.Stderr.String(), "msg=ready") })
		if p.Exited() {
			t.Fatal(p.Stderr.String())
		}
		return p
	}
	service := start()
	says(t, as("shop", deposit, "shell"), deposited)
	service.Kill()
	service = start()
	says(t, as("shop", "BEGIN\nBALANCE A.x\nCOMMIT\n", "shell"), "OK; A.x = 1; COMMIT OK")
	matchesAll(t, as("observer", "", "status").Succeeds(), "^healthy")
	if status, body := harness.Get(t, "http://"+page+"/readyz", page); status != http.StatusOK {
		t.Errorf("/readyz says %d %s", status, body)
	}
	service.Stop()
	if log := service.Stderr.String(); strings.Contains(log, "Violation") || strings.Contains(log, "denies") {
		t.Errorf("the service was denied something: %s", log)
	}
}
