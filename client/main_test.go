package client_test

import (
	"os"
	"testing"

	"github.com/txbus/txbus/internal/invariant"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	os.Exit(m.Run())
}
