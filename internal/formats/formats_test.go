package formats

import (
	"fmt"
	"os"
	"testing"
)

func TestEachReleasedVersionHasAFixture(t *testing.T) {
	for i := range Logs {
		log := &Logs[i]
		if LogVersion(log.Version) != log {
			t.Errorf("row %d has version %d", i, log.Version)
		}
		if log.Release == "" && log.Version == CurrentLog {
			continue
		}
		if _, err := os.Stat(fmt.Sprintf("../../test/promises/testdata/log-format-%d.json", log.Version)); err != nil {
			t.Error(err)
		}
	}
	if LogVersion(0) != nil || LogVersion(CurrentLog+1) != nil {
		t.Error("a version that never was is known")
	}
}
