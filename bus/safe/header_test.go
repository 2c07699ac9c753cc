package safe

import "testing"

func TestHeadersThatNATSWouldMisread(t *testing.T) {
	for _, c := range []struct{ name, value, sentName, sentValue string }{
		{"Status", "paid", "Txbus-Status", "paid"},
		{"sTATUS", "404", "Txbus-sTATUS", "404"},
		{"Nmqtt-Pub", "1", "Txbus-Nmqtt-Pub", "1"},
		{"X-Nats-Msg-Id", "7", "X-nats-Msg-Id", "7"},
		{"Cause", "Nats-Msg-Id: 7, Nats-Batch-Id: 8", "Cause", "nats-Msg-Id: 7, nats-Batch-Id: 8"},
		{"Cause", "Nats-Expected-Last-Sequence", "Cause", "nats-Expected-Last-Sequence"},
		{"Cause", "Nats-Stream-Source", "Cause", "nats-Stream-Source"},
		{"Note", " indented", "Note", " indented"},
		{"Note", "unbroken\u00a0", "Note", "unbroken\u00a0"},
		{"Note", "\ufeffmarked", "Note", "\ufeffmarked"},
	} {
		if Header(c.name, c.value) == nil {
			t.Errorf("%s: %q is accepted", c.name, c.value)
		}
		if err := KeptHeader(c.name, c.value); err != nil {
			t.Errorf("%s: %q could not be restored: %v", c.name, c.value, err)
		}
		if name, value := Sanitize(c.name, c.value); name != c.sentName || value != c.sentValue {
			t.Errorf("%s: %q is sent as %s: %q", c.name, c.value, name, value)
		}
	}
}

func TestHeadersThatAreSentAsTheyAre(t *testing.T) {
	for name, value := range map[string]string{
		"Order-Status": "Status: 503", "Description": "two  words", "X-Nats-Region": "nats-msg-id", "traceparent": "00-1-2-01", "Empty": "",
	} {
		if err := Header(name, value); err != nil {
			t.Error(err)
		}
		if sentName, sentValue := Sanitize(name, value); sentName != name || sentValue != value {
			t.Errorf("%s: %q is sent as %s: %q", name, value, sentName, sentValue)
		}
	}
}

// A sender of plain text names its transaction, and so a part of these.
func TestOwnHeadersHideNoOther(t *testing.T) {
	for _, own := range []string{IDHeader, TxnHeader} {
		if name, value := Sanitize(own, "Nats-Expected-Last-Sequence"); name != own || value != "nats-Expected-Last-Sequence" {
			t.Errorf("%s is sent as %s: %s", own, name, value)
		}
	}
}
