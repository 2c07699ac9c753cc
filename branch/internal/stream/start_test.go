package stream

import "testing"

func TestServerVersions(t *testing.T) {
	for version, want := range map[string]bool{"2.9.10": true, "2.10.22": true, "2.10.23": false, "2.11.0-RC.1": false, "3.0.0": false} {
		if tooOld(version) != want {
			t.Errorf("tooOld(%s) = %v", version, !want)
		}
	}
}
