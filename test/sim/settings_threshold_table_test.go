package sim

import (
	"testing"

	"github.com/txbus/txbus/bus/threshold"
)

// A threshold that the table lacks is one that no seed shrinks.
func TestTheTableHasEveryThresholdOnce(t *testing.T) {
	rows := map[string]int{}
	for _, row := range thresholdTable {
		rows[row.name]++
		if threshold.Named(row.name) == nil {
			t.Errorf("thresholdTable has %s, which nothing declares; if it has been renamed, rename it in its row", row.name)
		}
	}
	for _, declared := range threshold.All() {
		if n := rows[declared.Name]; n != 1 {
			t.Errorf("thresholdTable has %d rows for %s; a new threshold goes last", n, declared.Name)
		}
	}
}
