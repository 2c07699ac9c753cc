package promises

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/testkit/transcript"
	"github.com/txbus/txbus/test/internal/harness"
)

var backupFixture = harness.Root() + "/test/promises/testdata/backup-version-1.txbus"

func TestBackupOfVersion1IsRestored(t *testing.T) {
	t.Parallel()
	if isToBeWritten(backupFixture) {
		writeBackupFixture(t)
	}
	d := connect(t)
	d.serve("live", "A", "B")
	harness.Start(t, "txbus", "restore", harness.Redate(t, backupFixture, time.Now()), "--nats", d.url).Succeeds()
	d.converse("testdata/backup-version-1.txt")
}

// isToBeWritten holds only for a fixture that is missing: one that has been released is never written again.
func isToBeWritten(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, os.ErrNotExist) && transcript.Updating()
}

// writeBackupFixture takes a backup with every kind of record. The stream of events has no room, so the event stays unsent.
func writeBackupFixture(t *testing.T) {
	d := connect(t)
	js, err := jetstream.New(d.Conn)
	check(t, err)
	_, err = js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "TXBUS-EVENTS", Subjects: []string{"txbus.events.>"}, MaxBytes: 1, Discard: jetstream.DiscardNew,
	})
	check(t, err)
	d.serve("old", "A", "B")
	for _, request := range []string{
		`{"ops":[{"op":"open","key":"A.world","floor":"none"},{"op":"open","key":"A.alice","floor":-500},{"op":"open","key":"B.bob"},
			{"op":"withdraw","key":"A.world","amount":100},{"op":"credit","key":"A.alice","amount":100},
			{"op":"hold","key":"A.alice","amount":20,"as":"A.auth"},{"op":"expire","key":"A.auth","after":"48h"},
			{"op":"set","key":"B.logo","base64":"/wA="},{"op":"set","key":"B.empty","text":""},
			{"op":"set","key":"B.émoji/🙂","text":"hi"},{"op":"expire","key":"B.émoji/🙂","after":"24h"}]}`,
		`{"once":"A.rent","ops":[{"op":"withdraw","key":"A.alice","amount":30},{"op":"credit","key":"B.bob","amount":30},{"op":"balance","key":"A.alice"}]}`,
		`{"once":"B.order","fingerprint":"a teapot","ops":[{"op":"get","key":"B.logo"},{"op":"publish","subject":"order.paid","text":"17","headers":{"H":["v","w"]}}]}`,
	} {
		t.Log(d.answer("coord.any.run " + request))
	}
	harness.Start(t, "txbus", "backup", backupFixture, "--nats", d.url).Succeeds()
}
