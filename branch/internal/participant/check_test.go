package participant

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

func TestEachCheckOfATransactionsRecordCanFail(t *testing.T) {
	for rule, fault := range map[string]func(*fixture, *txn.Txn){
		"only an undecided vote is resolved, or in doubt": func(_ *fixture, open *txn.Txn) { open.Doubt = &txn.Doubt{} },
		"a transaction that holds locks can be found":     func(_ *fixture, open *txn.Txn) { open.Coordinator.Txns.Delete(open.ID.N) },
		"only votes outlast their coordinator's link":     func(_ *fixture, open *txn.Txn) { open.Coordinator.Unlink() },
		"a snapshot's reader takes no lock":               func(_ *fixture, open *txn.Txn) { open.Snapshot = &snapshot.Snapshot{} },
		"a transaction is in a lock's queue only while it is Waiting": func(f *fixture, open *txn.Txn) {
			f.exec.Perform(&open.WriteSet, &bus.Op{Verb: bus.Get, Name: "taken"}, 0, &executor.Reads{})
		},
	} {
		t.Run(rule, func(t *testing.T) {
			f := newOwner()
			f.send(1, firstRequest(bus.EndOpen, bus.Op{Verb: bus.Set, Name: "taken"}))
			open := f.send(2, firstRequest(bus.EndOpen, bus.Op{Verb: bus.Set, Name: "own"}))
			defer func() {
				if text := fmt.Sprint(recover()); !strings.Contains(text, "a broken invariant: "+rule) {
					t.Errorf("it ends with %s", text)
				}
			}()
			fault(f, open)
			f.CheckInvariants()
		})
	}
}
