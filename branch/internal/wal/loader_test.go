package wal

import (
	"errors"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// txbus up adds its advice to that error.
func TestAForgottenLogWithoutItsNoteIsErrForgotten(t *testing.T) {
	l := NewLoader(&Device{}, &list{})
	l.replay.last = entry{seq: 1, log: 7}
	l.info = &node.LogInfo{StrayInRegister: true, Roster: node.Roster{Forgotten: []bus.FencingToken{{Branch: "A", Log: 7}}}}
	if err := l.checkIdentity(); !errors.Is(err, node.ErrForgotten) {
		t.Errorf("its error is %v", err)
	}
}
